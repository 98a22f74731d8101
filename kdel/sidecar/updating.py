"""Plans an update: which differences it takes in, and which files keep the protection of their earlier bytes."""

from collections.abc import Collection

from kdel.sidecar.comparison import Comparison
from kdel.sidecar.edits import damaged_copy
from kdel.sidecar.format import Sidecar
from kdel.sidecar.listing import BLANK, FILE, FOLDER, ROOT, SPECIAL, Item, Listing, lineage, parent_of
from kdel.sidecar.matching import Match
from kdel.sidecar.options import exclusion_test
from kdel.sidecar.shape import choose_shape
from kdel.sidecar.targets import path_below


class Plan:
    """Sorts the matches of a comparison by what an update does with them, and builds the new list.

    `busy` has the files that changed during an earlier try to write the sidecar.
    """

    def __init__(self, comparison: Comparison, busy: Collection[str]) -> None:
        self.comparison, options, now = comparison, comparison.options, comparison.now
        self.edited, self.forgotten, self.excluded = list[Match](), list[Match](), list[Match]()
        self.held = list[Match]()
        """The items that differ or cannot be read, and keep their entries. Their bytes have to be rebuilt."""
        self.postponed = set[str]()
        """The paths of the held files whose edits would have been taken in, had they not been busy."""
        exclusions = _with_added(comparison.listing.exclusions, tuple(options.exclude))
        self._is_excluded = exclusion_test(exclusions)
        self.accepted = self._accepted_paths()
        parents = {parent_of(path) for path in comparison.listed if path != ROOT}
        doubted = (match for match in comparison.matches if match.relative and not self._takes(match))
        self._damaged_copies = {damaged_copy(match, now) for match in doubted} - {None}
        """Files that look like a held one, renamed and damaged. They are not taken in while that is unsettled."""
        for match in comparison.matches:
            item, is_busy = match.item, match.place in now.busy or (match.place is not None and match.place in busy)
            if item.kind == BLANK or (item.kind == FOLDER and match.state == "missing" and item.path in parents):
                continue  # a missing folder stays in the list exactly if something in it does
            if exclusions and self._is_or_lies_in_excluded(item):
                self.excluded.append(match)
            elif (
                match.state == "failed"
                or (match.differs and not self._takes(match))
                or (match.differs and item.path in self._damaged_copies)
            ):
                self.held.append(match)
            elif match.differs and is_busy:
                self.held.append(match)
                self.postponed.add(item.path)
            elif match.differs:
                (self.forgotten if match.state in ("missing", "replaced") else self.edited).append(match)
        budget = options.budget if options.budget.is_given else comparison.listing.budget
        self.listing = Listing(budget, self._items(busy, bool(exclusions)), exclusions)

    @property
    def gives_up_bytes(self) -> bool:
        """Whether the new sidecar no longer protects something that the old one does."""
        return any(match.item.kind != FOLDER for match in (*self.edited, *self.forgotten, *self.excluded))

    def is_needless(self) -> bool:
        """Returns whether the old sidecar says all that the new one would."""
        old, new = self.comparison.listing, self.listing
        if (old.budget, old.exclusions, len(old.items)) != (new.budget, new.exclusions, len(new.items)):
            return self._has_same_shape_in_version_1() and _says_the_same(old.items[0], new.items[0])
        listed = self.comparison.listed
        return all(item.path in listed and _says_the_same(listed[item.path], item) for item in new.items)

    def with_old_code(self) -> Sidecar | None:
        """Returns the new sidecar if the protected data is the same as before, so that no code need be computed."""
        old = self.comparison.stored.sidecar
        before, after = ([(i.size, i.content) for i in each.items if i.size] for each in (old.listing, self.listing))
        has_all_hashes = all(item.content for item in self.listing.items if item.kind == FILE)
        is_same = has_all_hashes and before == after and old.listing.budget == self.listing.budget
        return old._replace(listing=self.listing) if is_same else None

    def _has_same_shape_in_version_1(self) -> bool:
        """Version 1 records no budget, so one that the user gives counts as the same if it leads to the same shape."""
        shape, listing = self.comparison.stored.sidecar.shape, self.comparison.listing
        return (
            listing.items[0].access is None
            and not listing.is_folder
            and shape == choose_shape(shape.size, *self.listing.budget)
        )

    def _takes(self, match: Match) -> bool:
        comparison, paths = self.comparison, {match.item.path, match.place or match.item.path}
        if any(above in self.accepted for path in paths for above in lineage(path)):
            return True
        return comparison.selects(match) and comparison.is_meant(match)

    def _accepted_paths(self) -> set[str]:
        target, options = self.comparison.target, self.comparison.options
        if options.force:
            return set(target.selection) or {ROOT}
        paths = {name: path_below(target.root, name) for name in options.accept}
        above = {ROOT for name, path in paths.items() if path is None and path_below(name, target.root) is not None}
        return above | {path for path in paths.values() if path is not None}

    def _is_or_lies_in_excluded(self, item: Item) -> bool:
        return any(self._is_excluded(above, above != item.path or item.kind == FOLDER) for above in lineage(item.path))

    def _held_item(self, match: Match) -> Item:
        """A mass change is remembered, since the new files that come with it would soon make it less than half."""
        is_part = match.state in ("changed", "missing") and match.item.kind == FILE and self.comparison.is_mass_change
        return match.item._replace(path=path_in_new_list(match), in_mass_change=match.item.in_mass_change or is_part)

    def _items(self, busy: Collection[str], has_exclusions: bool) -> list[Item]:
        """Returns the held items and their folders, and all that is on the disk and does not stand in their way."""
        now, listed = self.comparison.now, self.comparison.listed
        held = {item.path: item for item in map(self._held_item, self.held)}
        for path in list(held):
            for above in lineage(path):
                if above not in held and not (above in now.items and now.items[above].kind == FOLDER):
                    held[above] = listed[above]
        intact = {match.place for match in self.comparison.matches if match.state in ("intact", "moved")}
        unsettled = {*busy, *now.busy, *now.failures, *self._damaged_copies} - intact
        items = dict[str, Item]()
        for path, item in now.items.items():
            is_unsettled = item.kind == FILE and path in unsettled
            folder = held.get(parent_of(path)) or items.get(parent_of(path))
            is_reachable = path == ROOT or (folder is not None and folder.kind == FOLDER)
            is_excluded = has_exclusions and self._is_excluded(path, item.kind == FOLDER)
            if is_reachable and not (path in held or item.kind == SPECIAL or is_unsettled or is_excluded):
                items[path] = item
        if not held:
            return list(items.values())
        return sorted((items | held).values(), key=lambda item: (item.path.split("/")[:-1], item.path))


def path_in_new_list(match: Match) -> str:
    """A held file that has moved along with its folder is listed under its new path."""
    return match.item.path if match.place is None else match.place


def _with_added(old: tuple[str, ...], added: tuple[str, ...]) -> tuple[str, ...]:
    """A later pattern overrides an earlier one, so a pattern that is given again moves to the end."""
    return (*(pattern for pattern in old if pattern not in added), *added)


def _says_the_same(old: Item, new: Item) -> bool:
    """A folder's time changes with each temporary file in it, and the older formats lack some fields."""
    is_same_time = old.time == new.time or old.kind == FOLDER
    is_same = (old.kind, old.content, old.in_mass_change) == (new.kind, new.content, new.in_mass_change)
    return is_same and is_same_time and old.access in (None, new.access)
