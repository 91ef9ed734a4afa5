"""Opening an SBML file with libsbml, and refusing what cannot be run."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias
from xml.parsers import expat

Element: TypeAlias = Any
"""An object of libsbml, which has no type annotations."""

MAX_BYTES = 2**25
"""The size of a file, after unpacking."""

MAX_DEPTH = 200
"""Of its XML elements. libsbml reads them recursively, and would overflow its stack."""

# These errors concern only notes and annotations.
_PROSE = (range(10401, 10405), range(10801, 10805))


def import_libsbml() -> ModuleType:
    try:
        import libsbml
    except ImportError as error:
        raise ImportError(
            '`from_sbml` needs python-libsbml: run `pip install "pmz-jax[sbml]"`, or '
            "`pip install python-libsbml`."
        ) from error
    return libsbml


def read_document(path: str | os.PathLike[str]) -> Element:
    """A valid document of one flat model, which must outlive all its elements."""
    sbml, file = import_libsbml(), Path(path)
    document = sbml.readSBMLFromString(_text(file))
    _raise_errors(document, file)
    if document.getLevel() < 2 or document.getModel() is None:
        raise ValueError(f"{file} must hold a model in Level 2 or 3 of SBML.")
    document.setLocationURI(f"file:{file.resolve()}")
    _check_packages(document)
    _check_external_files(document, file, {file.resolve()})
    for check in (
        "UNITS_CONSISTENCY",
        "MODELING_PRACTICE",
        "SBO_CONSISTENCY",
        "OVERDETERMINED_MODEL",
    ):
        document.setConsistencyChecks(getattr(sbml, f"LIBSBML_CAT_{check}"), False)
    document.checkConsistency()
    _raise_errors(document, file)
    if document.isPackageEnabled("comp"):
        options = sbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        if document.convert(options) != sbml.LIBSBML_OPERATION_SUCCESS:
            _raise_errors(document, file)
            raise ValueError(f"libsbml cannot flatten the composed model in {file}.")
    return document


def _text(file: Path) -> str:
    """The text of a file in any encoding, zipped or not, if it is within the limits."""
    with file.open("rb") as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
    try:
        with (gzip.open if zipped else open)(file, "rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{file} is a damaged gzip file: {error}") from None
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{file} is larger than the limit of {MAX_BYTES >> 20} MiB.")
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", raw)
    encoding = declared[1].decode() if declared else "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        # A character that cannot be decoded can only be part of a note.
        text = raw.decode(encoding, "replace")
    except LookupError:
        raise ValueError(f"{file} declares the unknown encoding {encoding}.") from None
    text = re.sub(r"^(\s*)<\?xml[^>]*\?>", r"\1", text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _check_nesting(text, file)
    return text


def _check_nesting(text: str, file: Path) -> None:
    parser, depth = expat.ParserCreate(), 0

    def enter(*_: object) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise ValueError(
                f"{file}, line {parser.CurrentLineNumber}: its elements are nested "
                f"deeper than the limit of {MAX_DEPTH}."
            )

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: object) -> None:
        raise ValueError(f"{file} declares XML entities, which SBML does not use.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.EntityDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise ValueError(
            f"{file} is not valid SBML, at line {error.lineno}: {reason}."
        ) from None


def _raise_errors(document: Element, file: Path) -> None:
    for k in range(document.getNumErrors()):
        error = document.getError(k)
        prose = any(error.getErrorId() in own for own in _PROSE)
        if (error.isError() or error.isFatal()) and not prose:
            reason = " ".join(error.getMessage().split())
            raise ValueError(
                f"{file} is not valid SBML, at line {error.getLine()}: {reason}"
            )


def _check_packages(document: Element) -> None:
    if document.getLevel() < 3:
        return
    for k in range(document.getNumPlugins()):
        name = document.getPlugin(k).getPackageName()
        lacking = name not in ("comp", "l3v2extendedmath")
        if lacking and document.getPackageRequired(name):
            raise ValueError(
                f"The model requires the package `{name}`, which is not supported."
            )


def _check_external_files(document: Element, file: Path, seen: set[Path]) -> None:
    """Hold the files of a composed model to the limits, before libsbml opens any."""
    if not document.isPackageEnabled("comp"):
        return
    for external in document.getPlugin("comp").getListOfExternalModelDefinitions():
        other = (file.parent / external.getSource().removeprefix("file:")).resolve()
        if not other.is_file():
            raise ValueError(
                f"{file} refers to the model in {external.getSource()!r}, which is not "
                "a file beside it. Nothing is downloaded."
            )
        if other not in seen:
            seen.add(other)
            _check_external_files(
                import_libsbml().readSBMLFromString(_text(other)), other, seen
            )
