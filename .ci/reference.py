"""Build the API reference in a folder. Fail on a warning, or on a public name that it does not describe."""

import sys
import warnings
from pathlib import Path

import pdoc
import pdoc.doc
import pdoc.render

import jaxmse


def undescribed(item: pdoc.doc.Doc) -> list[str]:
    """The public classes, functions and methods in a module or class that have no docstring."""
    names = [] if item.docstring else [item.fullname]
    members = item.members.values() if isinstance(item, pdoc.doc.Namespace) else ()
    for member in members:
        # A class's own docstring describes its fields.
        if not member.name.startswith("_") and not isinstance(member, pdoc.doc.Variable):
            names += undescribed(member)
    return names


def main(folder: Path) -> None:
    warnings.filterwarnings("error", module="pdoc")
    pdoc.render.configure(template_directory=Path(__file__).parents[1] / "docs" / "pdoc")
    pdoc.pdoc("jaxmse", output_directory=folder)
    missing = []
    for module in jaxmse, jaxmse.admm:
        page = (folder / f"{module.__name__.replace('.', '/')}.html").read_text("utf-8")
        missing += [name for name in module.__all__ if name != "admm" and f'id="{name}"' not in page]
        missing += undescribed(pdoc.doc.Module(module))
    if missing:
        sys.exit(f"The reference does not describe {', '.join(missing)}; give each a docstring.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
