"""Who may read and write a file, and how that is passed on to a file that is made from it."""

import os
import struct
from contextlib import suppress
from typing import NamedTuple

_ACL = "system.posix_acl_access"
"""The extended attribute in which Linux keeps a file's ACL: a version of four bytes, and then the entries."""
_ACL_ENTRY = struct.Struct("<HHI")
_NAMED_USER, _OWNING_GROUP, _NAMED_GROUP = 0x02, 0x04, 0x08


class Access(NamedTuple):
    mode: int
    """The nine permission bits, never set-user-ID or the like. With an ACL, the group's three are the ACL's mask."""
    owner: int
    group: int
    acl: bytes = b""

    def without_acl(self) -> "Access":
        """The widest plain mode that gives nobody a right which the ACL denies them.

        Without the ACL, a user whom it names would count as the group or as others, and a named group as others.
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
        """For a file of another group. People move between "group" and "others", so each gets only what both had."""
        if group == self.group:
            return self
        mode = self.without_acl().mode
        common = mode >> 3 & mode & 7
        return Access(mode & 0o700 | common << 3 | common, self.owner, group)

    def at_most(self, limit: "Access") -> "Access":
        """The owner and group of `limit`, with only the rights that both give. An owner who could read still can."""
        limit = limit.without_acl()
        return limit._replace(mode=(limit.mode | 0o400) & self.without_acl().mode)

    def exceeds(self, limit: "Access") -> bool:
        """Whether it may give a right that `limit` does not, other than its owner's right to read."""
        allowed = limit.without_acl().in_group(self.group).mode | 0o400
        return self != limit and bool(self.acl or self.mode & ~allowed)

    def give_to(self, file: int | str) -> None:
        """Sets it on a file, as far as the user and the file system allow. Where they do not, the file gets less."""
        access = self
        if os.name == "posix":
            with suppress(OSError):
                os.chown(file, -1, self.group)
            access = self.in_group(os.stat(file).st_gid)
        # A new file may have inherited an ACL from its directory, and widening the mode would activate its entries.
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
    """All that is known of a file without reading it."""

    status: os.stat_result
    access: Access
    times: tuple[int, int]
    """When the file was last read and last modified, in nanoseconds."""

    @classmethod
    def of(cls, file: int | str) -> "Metadata":
        status, acl = os.stat(file), b""
        with suppress(OSError, AttributeError):
            acl = os.getxattr(file, _ACL)
        access = Access(status.st_mode & 0o777, status.st_uid, status.st_gid, acl)
        return cls(status, access, (status.st_atime_ns, status.st_mtime_ns))


def narrow(name: str, limit: Access) -> bool:
    """Takes from a file the rights that go beyond `limit`. Returns False if the system does not allow that."""
    access = Metadata.of(name).access
    has_other_owner = access.owner != limit.owner and os.name == "posix" and os.geteuid() == 0
    if access.exceeds(limit) or has_other_owner:
        access.at_most(limit).give_to(name)
        access = Metadata.of(name).access
    return not access.exceeds(limit)
