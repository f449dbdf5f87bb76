"""Other rules at a running member, for one test."""

import pytest


@pytest.fixture
def changed():
    """Changes a member's rules for every caller until the test ends."""
    before = {}

    def change(member, **rules):
        before.setdefault(member, member.config.read_text())
        listed = "clients" if member.is_site else "analysts"
        member.edit(lambda tables: [caller.update(rules) for caller in tables[listed].values()])
        assert member.reload()

    yield change
    for member, text in before.items():
        member.config.write_text(text)
        assert member.reload()
