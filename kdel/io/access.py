"""File permissions (mode, owner, group and POSIX ACL), and how an output inherits them from its input.

The mode gives rwx rights to three classes: the owner, the group and others. An access control list (ACL) adds rights
for named users and named groups. Its mask is an upper limit on the rights of those and of the owning group.

Where permissions cannot be copied exactly, the output gets fewer rights, so that it never exposes private data.
"""

import os
import struct
from contextlib import suppress
from typing import NamedTuple

_ACL = "system.posix_acl_access"
"""The extended attribute in which Linux stores a file's ACL: a 4-byte version number, followed by the entries."""
_ACL_ENTRY = struct.Struct("<HHI")
"""The layout of one ACL entry: its tag, its rwx bits, and a user or group ID."""
_NAMED_USER, _OWNING_GROUP, _NAMED_GROUP = 0x02, 0x04, 0x08
"""The tags of the ACL entries ACL_USER, ACL_GROUP_OBJ and ACL_GROUP."""


class Access(NamedTuple):
    """The permissions and ownership of a file. `acl` is the raw extended attribute, or empty if there is no ACL."""

    mode: int
    """The nine rwx bits, without set-user-ID and the like. If there is an ACL, the three group bits are its mask."""
    owner: int
    group: int
    acl: bytes = b""

    def without_acl(self) -> "Access":
        """Returns this access without its ACL, and with the mode reduced so that nobody gains a right.

        Once the ACL is dropped, a user named in it falls into the class "group" or "others", and a member of a named
        group into "others". So the group bits keep only the rights that the owning group and every named user had. The
        bits for others keep only the rights that every named user and named group had.
        """
        mask = group = self.mode >> 3 & 7
        others = self.mode & 7
        for tag, rights, _ in _ACL_ENTRY.iter_unpack(self.acl[4:]):
            if tag in (_NAMED_USER, _OWNING_GROUP):
                group &= rights
            if tag in (_NAMED_USER, _NAMED_GROUP):
                others &= rights & mask
        return Access(self.mode & 0o700 | group << 3 | others, self.owner, self.group)

    def in_group(self, group: int) -> "Access":
        """Returns the access that is safe for a copy of the file, if the copy belongs to the group with the ID `group`.

        For the file's own group, that is this access. With another group, users move between the classes "group" and
        "others". The ACL is then dropped, and both classes get only the rights that they had in common.
        """
        if group == self.group:
            return self
        mode = self.without_acl().mode
        common = mode >> 3 & mode & 7
        return Access(mode & 0o700 | common << 3 | common, self.owner, group)

    def at_most(self, limit: "Access") -> "Access":
        """Returns an access with the owner and group of `limit`, and the mode bits that `self` and `limit` both have.

        Both are first reduced by `without_acl`, so the result has no ACL. As an exception, if `self` lets the owner
        read, then so does the result, whatever `limit` says.
        """
        limit = limit.without_acl()
        return limit._replace(mode=(limit.mode | 0o400) & self.without_acl().mode)

    def exceeds(self, limit: "Access") -> bool:
        """Returns whether this access may grant a right that `limit` does not, ignoring the owner's right to read.

        The result is False if the two are equal. Otherwise it is True if this access has an ACL, because ACLs are not
        compared entry by entry. If it has none, its mode is compared with the mode that `limit` has after `without_acl`
        and `in_group(self.group)`.
        """
        allowed = limit.without_acl().in_group(self.group).mode | 0o400
        return self != limit and bool(self.acl or self.mode & ~allowed)

    def give_to(self, file: int | str) -> None:
        """Applies this access to `file`, a descriptor or a path, as far as privileges and the file system allow.

        If the group or the ACL cannot be set, the file gets a reduced mode, so that nobody gains a right.
        """
        access = self
        if os.name == "posix":
            with suppress(OSError):
                os.chown(file, -1, self.group)
            access = self.in_group(os.stat(file).st_gid)
        # Remove any ACL that the file inherited from its directory. A wider mode would activate that ACL's entries.
        with suppress(OSError, AttributeError):
            os.removexattr(file, _ACL)
        with suppress(OSError):
            os.chmod(file, access.without_acl().mode)
        if access.acl:
            with suppress(OSError):
                os.setxattr(file, _ACL, access.acl)
        if os.name == "posix":
            with suppress(OSError):
                os.chown(file, self.owner, -1)


class Metadata(NamedTuple):
    """A file's `stat` result, permissions and timestamps."""

    status: os.stat_result
    access: Access
    times: tuple[int, int]
    """The file's access time and modification time, in nanoseconds."""

    @classmethod
    def of(cls, file: int | str) -> "Metadata":
        """Reads the metadata of `file`, which is a descriptor or a path."""
        status, acl = os.stat(file), b""
        with suppress(OSError, AttributeError):
            acl = os.getxattr(file, _ACL)
        access = Access(status.st_mode & 0o777, status.st_uid, status.st_gid, acl)
        return cls(status, access, (status.st_atime_ns, status.st_mtime_ns))


def copy_user_attributes(name: str, descriptor: int) -> None:
    """Copies the extended attributes user.* of the file `name` to an open file, where the system has such attributes.

    Programs keep tags, comments and download addresses in them.
    """
    with suppress(OSError, AttributeError):
        for attribute in os.listxattr(name):
            if attribute.startswith("user."):
                os.setxattr(descriptor, attribute, os.getxattr(name, attribute))


def narrow(name: str, limit: Access) -> bool:
    """Reduces the permissions of the file `name` to at most `limit`, and returns whether they are now within it.

    The file is changed if its access `exceeds` the limit, or if kdel runs as root and the file's owner is not that of
    `limit`. It then gets the access `at_most(limit)`: it keeps only the rights that `limit` grants too, loses its ACL,
    and gets the group and owner of `limit` if the system allows that. The owner never loses the right to read.
    """
    access = Metadata.of(name).access
    has_other_owner = access.owner != limit.owner and os.name == "posix" and os.geteuid() == 0
    if access.exceeds(limit) or has_other_owner:
        access.at_most(limit).give_to(name)
        access = Metadata.of(name).access
    return not access.exceeds(limit)
