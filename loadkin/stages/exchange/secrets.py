"""Keeps the passwords in an address out of every message."""

import re
from urllib.parse import quote, quote_plus, unquote, unquote_plus

HIDDEN = "***"
_MAX_CAUSE_CHARACTERS = 400
_PASSWORD = re.compile(r"://[^:/]*:(.+)@", re.DOTALL)  # Up to the last "@", in case one was left unescaped.
_NAMED_SECRET = re.compile(r"(?i)(?:password|passwd|pwd|secret|token|key|credentials?)\w*\s*=\s*(\{[^}]*\}|[^&;\s]+)")


def without_secrets(text: str, address: str) -> str:
    """Hides whatever may be a secret in the address, wherever the text repeats it and however it is escaped."""
    written = [*_PASSWORD.findall(address), *_NAMED_SECRET.findall(address)]
    written += _NAMED_SECRET.findall(unquote_plus(address))
    plain = {form for secret in written for form in (secret, unquote(secret), unquote_plus(secret), secret.strip("{}"))}
    forms = {
        form for secret in plain for form in (secret, quote(secret, safe=""), quote_plus(secret), repr(secret)[1:-1])
    }
    for form in sorted(filter(None, forms), key=len, reverse=True):
        text = text.replace(form, HIDDEN)
    return text


def cause_of(error: BaseException, address: str) -> str:
    """Returns the error as one line that is safe to show."""
    said = str(getattr(error, "orig", None) or error)  # SQLAlchemy's own text adds the statement and its parameters.
    return " ".join(without_secrets(said, address).split())[:_MAX_CAUSE_CHARACTERS].rstrip(".") or type(error).__name__
