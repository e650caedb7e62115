"""Find and read the user's text files, in any common encoding and line ending."""

import codecs
import os
import re
from pathlib import Path

from inekf_ros.errors import InekfError, suggest
from inekf_ros.markup import parse_xml

# Limits far above any real robot, so that a wrong file fails quickly.
MAX_URDF_BYTES = 16_000_000
MAX_URDF_PARTS = 5000  # links, and also joints

_PACKAGE = "inekf_ros"
_XML_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
# Expanded files often keep xacro's namespace, and `$(find ...)` in mesh and plugin paths.
_XACRO_EXPRESSION = re.compile(r"""\b(?:name|link|xyz|rpy)\s*=\s*["'][^"'<>]{0,200}\$[{(]""")


def read_text(path: str | Path, what: str, max_bytes: int = MAX_URDF_BYTES) -> str:
    """The text of a file, with Unix line endings. ``what`` describes the file in error messages.

    Raises `InekfError` if the file is missing, unreadable, binary, or larger than ``max_bytes``.
    """
    try:
        # Open without blocking, so that a pipe with no writer reads as empty instead of hanging.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as f:
            os.set_blocking(f.fileno(), True)
            data = f.read(max_bytes + 1)
    except FileNotFoundError:
        raise InekfError(f"The {what} '{path}' does not exist. {_near_files(Path(path))}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InekfError(f"Cannot read the {what} '{path}': {reason}. Check the path.") from None
    if len(data) > max_bytes:
        raise InekfError(
            f"The {what} '{path}' is over the limit of {max_bytes / 1e6:g} MB. "
            "Is it the right file?"
        )
    text = _decode(data).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InekfError(f"The {what} '{path}' is not a text file. Is it the right file?")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_urdf(path: str | Path) -> str:
    """The XML of a URDF file, or of a xacro file after expansion.

    Raises `InekfError` if invalid.
    """
    return plain_urdf(read_text(path, "URDF file"), str(path))


def plain_urdf(xml: str, source: str) -> str:
    """Validate ``xml`` and expand any xacro in it. ``source`` is its file or topic."""
    markup = _XML_COMMENT.sub("", xml)
    if "<!ENTITY" in markup:
        raise InekfError(f"The URDF '{source}' defines XML entities. Replace them by their values.")
    if max(markup.count("<link"), markup.count("<joint")) > MAX_URDF_PARTS:
        raise InekfError(
            f"The URDF '{source}' is over the limit of {MAX_URDF_PARTS} links or joints. "
            "Remove everything but the robot from it."
        )
    try:
        robot = parse_xml(xml)
    except ValueError as error:
        raise InekfError(
            f"The URDF '{source}' is not valid XML: {error}. Fix the XML at that position."
        ) from None
    has_expressions = _XACRO_EXPRESSION.search(markup)
    try:
        return _expand_xacro(xml, source) if has_expressions or "<xacro:" in markup else xml
    except InekfError:
        # urdfdom ignores xacro elements that are left in a whole robot, such as an include.
        moving = [joint for joint in robot.findall("joint") if joint.get("type") != "fixed"]
        if has_expressions or not moving[1:]:
            raise
        return xml


def resolve_path(text: str, folder: Path) -> Path:
    """Resolve a path relative to ``folder``, a ``file://`` URL or a ``package://`` URL."""
    if text.startswith("package://"):
        package, _, inside = text.removeprefix("package://").partition("/")
        return package_folder(package) / inside
    return folder / os.path.expanduser(text.removeprefix("file://").replace("\\", "/"))


def package_folder(package: str) -> Path:
    """The folder that holds a ROS package's data files."""
    prefixes = [Path(p) for p in os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep) if p]
    if package == _PACKAGE:
        # pip sets no AMENT_PREFIX_PATH, and an editable install leaves the data in the source tree.
        parents = Path(__file__).resolve().parents
        if (parents[1] / "resource" / _PACKAGE).is_file():
            return parents[1]
        prefixes = [*parents, *prefixes]
    for prefix in prefixes:
        if os.path.isdir(prefix / "share" / package):
            return prefix / "share" / package
    raise InekfError(
        f"The package '{package}' is not in AMENT_PREFIX_PATH. "
        "Source its workspace, or give the file's path."
    )


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, where a file's first bytes show one."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # UTF-16 without a byte order mark, starting with an ASCII character.
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return None


def _decode(data: bytes) -> str:
    if encoding := wide_encoding(data):
        return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Decode by line, so that one Latin-1 comment does not corrupt the UTF-8 names around it.
        return "".join(map(_decode_line, data.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _near_files(path: Path) -> str:
    try:
        return suggest(path.name, os.listdir(path.parent))
    except OSError:
        return "Its folder does not exist either. Check the path."


def _expand_xacro(xml: str, source: str) -> str:
    by_hand = "run `xacro FILE > robot.urdf` and use the result"
    try:
        import xacro
    except ImportError:
        raise InekfError(
            f"[xacro] '{source}' is an unexpanded xacro file. Install xacro, or {by_hand}."
        ) from None
    try:
        xacro.init_stacks(source)  # includes are relative to this file
        document = xacro.parse(xml.lstrip())
        xacro.process_doc(document)
    except Exception as error:  # xacro evaluates Python, so it can raise any exception
        raise InekfError(
            f"[xacro] Cannot expand '{source}': {str(error).strip()}. Fix it, or {by_hand}."
        ) from None
    return str(document.toxml())
