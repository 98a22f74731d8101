#!/bin/sh
# Updates the sidecar of a protected folder and then verifies the folder, as a nightly cron job. The script prints
# nothing while all is well, so cron sends mail only when something needs attention. Example lines for a crontab:
#   An archive, in which nothing is edited:  30 3 * * *  sh nightly.sh /srv/photos
#   A folder in which you work:              30 3 * * *  sh nightly.sh /home/me/work --keep-edits --forget-missing
# Run `kdel protect --parity 5 DIR` once beforehand, or give -r here for a sidecar beside each file.
#
# The job never repairs a file, and only prints the command that would. Some programs edit a file and then reset its
# modification time. Such an edit looks like damage, and an automatic repair would undo it.
folder=${1:?give a folder}
shift

# cron's default PATH lacks the directories in which pip and pipx install kdel.
PATH=$PATH:$HOME/.local/bin:/usr/local/bin

# All flags are passed to `kdel protect`. Pick out those that `kdel verify` needs too.
recursive= meant=
for flag; do
    case $flag in
        -r | --recursive) recursive=-r ;;
        --keep-edits | --forget-missing) meant="$meant $flag" ;;
    esac
done

# If the argument is a symbolic link without a sidecar of its own, use the folder that it points to.
if [ -L "${folder%/}" ] && [ ! -f "${folder%/}.kfix" ]; then folder=$(realpath -- "$folder"); fi

update_said=$(kdel protect -q --update "$@" -- "$folder" 2>&1 > /dev/null)
update_code=$?
verify_said=$(kdel verify -q $recursive $meant -- "$folder" 2>&1 > /dev/null)
verify_code=$?

# Both commands report a file that differs, so print each distinct line only once. Then exit with the more serious of
# the two exit codes: 3, 2 and 1 (a failure or a loss) outrank 4 (a difference that can be repaired).
printf '%s\n' "$update_said" "$verify_said" | awk 'NF && !seen[$0]++' >&2
for code in 3 2 1; do
    if [ $update_code = $code ] || [ $verify_code = $code ]; then exit $code; fi
done
exit $((update_code ? update_code : verify_code))
