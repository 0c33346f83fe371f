"""The kinds of entry in the table of what a Dynare file may hold."""

from typing import NamedTuple

APPLIED, HARMLESS, REFUSED = "applied", "cannot change a number", "refused"

EVERYTHING = ("*",)


class Entry(NamedTuple):
    verdict: str
    text: str = ""
    """For an option that tunes Dynare's algorithms, what takes its place. For a refusal, the remedy."""
    blocks: tuple[str, ...] = ()
    """The commands whose results depend on what is refused."""

    def stops(self, command: str) -> bool:
        return self.blocks == EVERYTHING or command in self.blocks


Entries = dict[str, Entry]


def applied(names: str) -> Entries:
    return dict.fromkeys(names.split(), Entry(APPLIED))


def harmless(names: str) -> Entries:
    """They print, plot, save or inspect."""
    return dict.fromkeys(names.split(), Entry(HARMLESS))


def tuning(names: str, instead: str) -> Entries:
    """They steer one of Dynare's algorithms, and not the quantity that it computes."""
    return dict.fromkeys(names.split(), Entry(HARMLESS, instead))


def omitted(names: str, remedy: str) -> Entries:
    """They ask for a further result that is not computed. No other result depends on it."""
    return dict.fromkeys(names.split(), Entry(REFUSED, remedy))


def refused(names: str, remedy: str, blocks: str = "*") -> Entries:
    return dict.fromkeys(names.split(), Entry(REFUSED, remedy, tuple(blocks.split())))
