"""Which system a list of codes seems to have where it declares none, and what declaring it would put right."""

from collections.abc import Iterator, Sequence

from fedknn.schema.code_systems import SYSTEMS, CodeSystem
from fedknn.schema.features.codes import CodeReader, Misfit, plain_code
from fedknn.text import counted, some

_MOST_JUDGED = 2000
_SHOWN = 3


def likely_system(spellings: Sequence[str]) -> CodeSystem | None:
    """The narrowest system that fits about as many words as any, and at least half. Only words with a digit count."""
    words = [word for word in spellings if any(map(str.isdigit, word))][:_MOST_JUDGED]
    fits = {
        system: sum(len(word) >= system.shortest_sign and system.read(word) is not None for word in words)
        for system in SYSTEMS.values()
    }
    enough = max(0.8 * max(fits.values()), len(words) / 2, 1)
    return next((system for system, count in fits.items() if count >= enough), None)


def declaration(system: CodeSystem) -> str:
    return f'system = "{system.name}"'


def damage(spellings: Sequence[str], system: CodeSystem, *, quoting: bool) -> Iterator[str]:
    """What goes wrong while `system` is not declared. Only with `quoting` does it repeat a cell."""
    reader = CodeReader(system, ())
    misread = []
    no_codes = []
    for word in spellings:
        try:
            codes = list(filter(None, reader.read_item(word)))
        except Misfit:
            codes = []
        if not codes:
            no_codes.append(repr(word))
        elif codes != [plain_code(word)]:
            misread.append(f"{word} as {plain_code(word)} and not {codes[0]}")
    if misread:
        examples = f" ({some(misread, _SHOWN)})" if quoting else ""
        yield f"it misreads {counted(len(misread), 'spelling')}{examples}"
    if no_codes:
        examples = f" ({some(no_codes, _SHOWN)})" if quoting else ""
        yield f"it takes {counted(len(no_codes), 'other word')} for codes{examples}"
