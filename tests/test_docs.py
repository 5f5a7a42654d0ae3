import dataclasses
from pathlib import Path

import jaxmse

DOCS = Path(__file__).parents[1] / "docs"


def test_every_public_name_and_setting_is_documented():
    api, settings = ((DOCS / name).read_text() for name in ("api.md", "settings.md"))
    assert [name for name in jaxmse.__all__ if f"`{name}`" not in api] == []
    assert [
        field.name for field in dataclasses.fields(jaxmse.Settings) if f"`{field.name}`" not in settings
    ] == []


def test_help_describes_every_setting():
    assert [
        field.name
        for field in dataclasses.fields(jaxmse.Settings)
        if field.name not in jaxmse.Settings.__doc__
    ] == []
