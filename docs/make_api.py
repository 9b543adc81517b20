"""Write the API reference, docs/api/, from the docstrings: ``python docs/make_api.py``."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import sysrisk_cvx as sr

FOLDER = Path(__file__).parent / "api"
NOTICE = "<!-- Written by docs/make_api.py from the docstrings. Edit those, and run it again. -->"
#: Methods that take or return the engines' own types, and so are not promised.
INTERNAL = {
    "Aggregation": {"balance", "compounding", "hinges"},
    "AllocationSet": {"bind"},
    "EachInstitution": {"conditions"},
    "FirstAggregate": {"bind", "shares"},
    "FirstInject": {"bind"},
    "Law": {"centred_mgf"},
    "Measure": {"bind"},
    "On": {"conditions"},
    "RiskMeasure": {"tails", "watched"},
}
LISTS = {"Parameters", "Other Parameters", "Attributes", "Returns", "Raises", "Warns"}


def modules():
    """Return the package and the modules that it exports, by the names that users write."""
    exported = {f"sr.{name}": getattr(sr, name) for name in sorted(sr.__all__)}
    return {"sr": sr} | {name: item for name, item in exported.items() if inspect.ismodule(item)}


def exports(module):
    """Return the classes, functions and constants that a module exports."""
    items = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    return {name: item for name, item in items.items() if not inspect.ismodule(item)}


def is_exported(cls):
    """Return whether any module exports this class."""
    return any(cls is item for module in modules().values() for item in exports(module).values())


def members(cls):
    """Return the public methods and properties of a class; none if its base describes them."""
    if any(map(is_exported, cls.__mro__[1:])):
        return {}
    own = [base for base in cls.__mro__ if base.__module__.startswith("sysrisk_cvx")]
    hidden = {name for base in own for name in INTERNAL.get(base.__name__, ())}
    hidden.update(getattr(cls, "_fields", ()))
    names = dict.fromkeys(name for base in own for name in vars(base) if not name.startswith("_"))
    found = {name: inspect.getattr_static(cls, name) for name in names if name not in hidden}
    return {name: getattr(cls, name) for name, item in found.items() if hasattr(item, "__get__")}


def results(module):
    """Return the classes that a module's functions and methods return, but none exports.

    A base class that describes some of their attributes comes with them.
    """
    found, waiting = {}, list(exports(module).values())
    while waiting:
        item = waiting.pop(0)
        if inspect.isclass(item):
            waiting += members(item).values()
        elif inspect.isfunction(item):
            for cls in getattr(item.__annotations__.get("return"), "__mro__", ())[::-1]:
                ours = module is not sr and cls.__module__.startswith(f"{module.__name__}.")
                described = "\nAttributes\n" in inspect.cleandoc(cls.__doc__ or "")
                returned = cls is item.__annotations__["return"]
                if ours and (returned or described) and not is_exported(cls):
                    waiting += [] if cls.__name__ in found else [cls]
                    found[cls.__name__] = cls
    return found


def docstring(name, item):
    """Return the docstring of a public name, which must have one."""
    text = item.__doc__ if inspect.isclass(item) else inspect.getdoc(item)
    if not text or text.startswith(f"{name.split('.')[-1]}("):  # the one that dataclasses invent
        raise ValueError(f"{name} is public, but has no docstring.")
    return inspect.cleandoc(text)


def call(name, item):
    """Return a signature without annotations, since the docstring gives the types in words."""
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    made = {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    parameters = [
        p.replace(annotation=p.empty, default=made.get(p.name, p.default))
        for p in inspect.signature(item).parameters.values()
        if p.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def prose(text):
    """Return reStructuredText as Markdown, with the signs in formulas kept from being markup."""
    pieces = re.split(r"(`[^`]+`)", text.replace("``", "`"))
    pieces[::2] = [re.sub(r"(\*|(?<!\w)_|<(?=\w))", r"\\\1", piece) for piece in pieces[::2]]
    return "".join(pieces)


def markdown(text):
    """Return a NumPy docstring as paragraphs of Markdown."""
    summary, *sections = re.split(r"\n\n(.+)\n-{3,}\n", text)
    parts = [prose(summary)]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        elif title in LISTS:
            entries = re.findall(r"^(\S.*)((?:\n(?: .*)?$)*)", body, re.MULTILINE)
            parts += [f"**{title}**", "\n".join(entry(*found) for found in entries)]
        else:
            parts.append(prose(body))
    return parts


def entry(head, meaning):
    """Return one argument, attribute or error as an item of a list."""
    names, _, kind = head.partition(" : ")
    kind, meaning = f" ({prose(kind)})" if kind else "", prose(" ".join(meaning.split()))
    return f"- `{names}`{kind}{': ' if meaning else ''}{meaning}"


def section(prefix, name, item):
    """Return the paragraphs for one public name."""
    if not callable(item):
        return [f"## {name}", f"`{prefix}{name} = {item!r}`"]
    text, parts = docstring(name, item), [f"## {name}"]
    if not inspect.isclass(item) or (prefix and is_constructed(item, text)):
        signature = textwrap.fill(call(prefix + name, item), 96, subsequent_indent="    ")
        parts.append(f"```text\n{signature}\n```")
    parts += markdown(text)
    if inspect.isclass(item):
        bases = [b.__name__ for b in item.__mro__[1:] if is_exported(b) or b is ValueError]
        parts += [f"Subclass of {', '.join(f'`{base}`' for base in bases)}."] if bases else []
        for key, member in members(item).items():
            title = call(f"{name}.{key}", member) if callable(member) else f"{name}.{key}"
            parts += [f"### `{title}`", *markdown(docstring(f"{name}.{key}", member))]
    return parts


def is_constructed(cls, text):
    """Return whether users construct a class, and do not just receive, catch or subclass it."""
    received = "\nAttributes\n" in text and "\nParameters\n" not in text
    return not (received or inspect.isabstract(cls) or issubclass(cls, Exception))


def page(name, module):
    """Return the paragraphs of a module's page."""
    named = {key: (f"{name}.", item) for key, item in exports(module).items()}
    named |= {key: ("", cls) for key, cls in results(module).items()}
    contents = " · ".join(f"[{key}](#{key.lower()})" for key in named)
    sections = [
        part for key, (prefix, item) in named.items() for part in section(prefix, key, item)
    ]
    return [f"# `{name}`", *markdown(docstring(name, module)), contents, *sections]


def pages():
    """Return the text of each file in the reference, by its name."""
    rows = [
        f"| [`{name}`]({name}.md) | {prose(docstring(name, module).splitlines()[0])} |"
        for name, module in modules().items()
    ]
    index = [
        "# API reference",
        "`sr` is `import sysrisk_cvx as sr`. All that these pages list is public, and falls under "
        "the\n[compatibility promise](../compatibility.md). A class without a signature is one "
        "that you receive,\ncatch or subclass.",
        "\n".join(["| module | holds |", "|---|---|", *rows]),
    ]
    every = {"README": index} | {name: page(name, module) for name, module in modules().items()}
    return {f"{name}.md": "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in every.items()}


if __name__ == "__main__":
    texts = pages()
    FOLDER.mkdir(exist_ok=True)
    for path in FOLDER.glob("*.md"):
        if path.name not in texts:
            path.unlink()
    for name, text in texts.items():
        (FOLDER / name).write_text(text, "utf-8", newline="\n")
