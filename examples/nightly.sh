#!/bin/sh
# A nightly check of a protected folder. It is silent while all is well, so cron sends mail only when there is news.
#   An archive, in which nothing is edited:  30 3 * * *  sh nightly.sh /srv/photos
#   A folder in which you work:              30 3 * * *  sh nightly.sh /home/me/work --keep-edits --forget-missing
# Run `kdel protect --parity 5 DIR` once beforehand, or give -r here for a sidecar beside each file.
# The job never repairs, because some programs edit a file and put its time back. It names the command that does.
folder=${1:?give a folder}
shift

# cron's own PATH lacks the places where pip and pipx put kdel.
PATH=$PATH:$HOME/.local/bin:/usr/local/bin

recursive= meant=
for flag; do
    case $flag in
        -r | --recursive) recursive=-r ;;
        --keep-edits | --forget-missing) meant="$meant $flag" ;;
    esac
done

# A link stands for the folder that it leads to, unless it has a sidecar of its own.
if [ -L "${folder%/}" ] && [ ! -f "${folder%/}.kfix" ]; then folder=$(realpath -- "$folder"); fi

# A copy or a new name can leave the sidecar behind, and a fresh one would protect any damage.
if [ -z "$recursive" ] && [ ! -f "${folder%/}.kfix" ] && [ ! -f "$(realpath -- "$folder").kfix" ]; then
    echo "$folder has no sidecar: bring its .kfix along, make the first with kdel protect, or give -r" >&2
    exit 2
fi

update_said=$(kdel protect -q --update "$@" -- "$folder" 2>&1 > /dev/null)
update_code=$?
verify_said=$(kdel verify -q $recursive $meant -- "$folder" 2>&1 > /dev/null)
verify_code=$?

# Both commands name a file that differs, and once is enough. The exit codes 1 to 3 are more serious than 4.
printf '%s\n' "$update_said" "$verify_said" | awk 'NF && !seen[$0]++' >&2
for code in 3 2 1; do
    if [ $update_code = $code ] || [ $verify_code = $code ]; then exit $code; fi
done
exit $((update_code ? update_code : verify_code))
