"""The community's logo and its own words, checked before anything is issued with them."""

import unicodedata
from dataclasses import replace
from pathlib import Path

from settlement.model.base import composed
from streams.errors import InputError
from streams.inputs.register import MemberRegister

MAX_LOGO_BYTES = 500_000  # every PDF carries it
_SIGNATURES = (b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff")


def with_letterhead(register: MemberRegister) -> MemberRegister:
    issuer = register.issuer
    lines = [composed(" ".join(line.split())) for line in issuer.text.strip().splitlines()]
    if any(unicodedata.category(character)[0] == "C" for character in "".join(lines)):
        raise _fault("text", "has a control character")
    logo = _logo(Path(issuer.logo)) if issuer.logo else b""
    return replace(
        register, community=replace(register.community, text="\n".join(lines), logo=logo)
    )


def _logo(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            image = file.read(MAX_LOGO_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        advice = "if it has moved, name the configuration with the option `config`"
        raise _fault("logo", f"cannot read {path}: {cause}; {advice}") from None
    if cause := logo_fault(image):
        raise _fault("logo", f"{path} {cause}")
    return image


def logo_fault(image: bytes) -> str:
    """Return why an image cannot be a logo, if it cannot."""
    from streams.invoicing.pdf import can_show  # Typst is slow to load

    if len(image) > MAX_LOGO_BYTES:
        return f"has more than {MAX_LOGO_BYTES:,} bytes; scale it down"
    if not (image.startswith(_SIGNATURES) and can_show(image)):
        return "is not a whole PNG or JPEG image in RGB or grey"
    return ""


def _fault(key: str, cause: str) -> InputError:
    return InputError(f"[invoicing]: {key}: {cause}", code="bad_configuration")
