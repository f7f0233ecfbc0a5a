"""The two calls that we make to a schema registry with Confluent's API."""

import base64
import json
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import unquote, urlsplit

from skyledger.model.errors import InputError, SkyledgerError

_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"
_SCHEMA_NOT_FOUND = 40403


class RegistryError(SkyledgerError):
    """The registry is down or refuses us, which is no fault of any message."""


class Registry:
    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        login, _, host = parts.netloc.rpartition("@")
        self._url = f"{parts.scheme}://{host}{parts.path.rstrip('/')}"
        self._login = base64.b64encode(unquote(login).encode()).decode()

    def register(self, subject: str, schema_text: str) -> int:
        """The identifier of a schema, which is added to the subject unless it is there."""
        return int(self._call(f"subjects/{subject}/versions", {"schema": schema_text})["id"])

    def schema_text(self, schema_id: int) -> str:
        return str(self._call(f"schemas/ids/{schema_id}", None)["schema"])

    def _call(self, path: str, body: dict[str, str] | None) -> Any:
        request = urllib.request.Request(
            f"{self._url}/{path}",
            json.dumps(body).encode() if body else None,
            {"Content-Type": _MEDIA_TYPE, "Accept": _MEDIA_TYPE},
        )
        if self._login:
            request.add_unredirected_header("Authorization", f"Basic {self._login}")
        try:
            with urllib.request.urlopen(request, timeout=5) as response:
                return json.load(response)
        except HTTPError as error:
            answer = error.read(500).decode(errors="replace")
            # Any other 404 is a wrong URL, for which no message should be thrown away.
            if error.code == 404 and str(_SCHEMA_NOT_FOUND) in answer:
                raise InputError(f"the schema registry has no {path}") from None
            fault = f"{error.code} {answer}"
        except (OSError, HTTPException, ValueError) as error:
            fault = str(error)
        raise RegistryError(f"cannot use the schema registry at {self._url}: {fault}")
