from pathlib import Path

from pydantic import BaseModel

from skyledger.model.settings.service import ServiceSettings


def names(group):
    for name, field in group.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from names(type(field.default))
        else:
            yield name


def test_every_setting_is_in_the_manual():
    manual = "".join(
        page.read_text() for page in (Path(__file__).parents[1] / "docs").rglob("*.md")
    )
    assert [name for name in names(ServiceSettings) if f"`{name}`" not in manual] == []
