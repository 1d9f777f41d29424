"""What a downstream program imports to get factors from the service, over Kafka or HTTP.

Factors are handed over only while they are fit for use: never stale, withdrawn or from too little data.
"""

import json
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, Self
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit
from urllib.request import Request, urlopen

from pydantic import ValidationError

from lsdf_stream.config import KafkaConfig
from lsdf_stream.errors import InputError, LsdfError
from lsdf_stream.feed.log import BrokerError
from lsdf_stream.feed.reader import FeedReader, Publication
from lsdf_stream.formats.stored.factor_file import decode_factors
from lsdf_stream.model.factors import FactorSet

__all__ = ["Client", "NoFactorsError", "State", "Update"]

State = Literal["current", "stale", "invalidated", "warming_up", "absent", "unreachable"]

_MAX_AGE_SECONDS = 900.0
_STATE_OF_REFUSAL: dict[str, State] = {
    "unknown_grid": "absent",
    "no_factors": "warming_up",
    "invalidated": "invalidated",
}


@dataclass(frozen=True)
class Update:
    """A grid's standing. `factors` is None unless `state` is "current", and `reason` then says why."""

    grid: str
    state: State
    factors: FactorSet | None = None
    reason: str | None = None


class NoFactorsError(LsdfError):
    """The grid has no factors that are fit for use. `state` says why, as a fixed word."""

    def __init__(self, grid: str, state: State, reason: str | None) -> None:
        super().__init__(grid, state, reason)
        self.grid = grid
        self.state = state
        self.reason = reason

    def __str__(self) -> str:
        return f"no usable factors for grid {self.grid!r}: {self.reason}"


class _Solved(NamedTuple):
    factors: FactorSet
    published_at: float


class _Source(Protocol):
    def read(self, grid: str) -> _Solved | Update:
        """The newest set, or why there is none. A set that was read before is not fetched again."""

    def close(self) -> None: ...


class Client:
    """Made by `Client.http` or `Client.kafka`. Use each from one thread at a time."""

    def __init__(self, source: _Source, max_age: float | None) -> None:
        self._source = source
        self._max_age = max_age

    @classmethod
    def http(
        cls,
        url: str = "http://127.0.0.1:9464",
        *,
        token: str | None = None,
        ca_file: str | Path | None = None,
        timeout: float = 30.0,
        max_age: float | None = _MAX_AGE_SECONDS,
    ) -> Self:
        """Read from the instance at `url`. A set solved more than `max_age` seconds ago is stale."""
        return cls(_HttpSource(url, token, ca_file, timeout), max_age)

    @classmethod
    def kafka(
        cls,
        bootstrap_servers: str,
        *,
        max_age: float | None = _MAX_AGE_SECONDS,
        **settings: str | float | Path | Mapping[str, str],
    ) -> Self:
        """Read the Kafka feed. `settings` are further keys of the configuration's `kafka` section."""
        try:
            kafka = KafkaConfig.model_validate({"bootstrap_servers": bootstrap_servers, **settings})
        except ValidationError as invalid:
            faults = (": ".join((*map(str, fault["loc"]), fault["msg"])) for fault in invalid.errors())
            raise InputError("; ".join(faults), place="Client.kafka") from None
        return cls(_KafkaSource(kafka), max_age)

    def newest(self, grid: str) -> FactorSet:
        """The set to use now. Raises NoFactorsError where there is none."""
        update = self._look(grid)
        if update.factors is None:
            raise NoFactorsError(grid, update.state, update.reason)
        return update.factors

    def subscribe(self, grid: str, *, every: float = 1.0) -> Iterator[Update]:
        """The grid's standing now, and then each change, looked for every `every` seconds.

        It outlasts outages. A reader that falls behind skips to the newest set.
        """
        last: Update | None = None
        while True:
            update = self._look(grid)
            if last is None or update.state != last.state or update.factors is not last.factors:
                yield (last := update)
            else:
                time.sleep(every)

    def close(self) -> None:
        self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _look(self, grid: str) -> Update:
        found = self._source.read(grid)
        if isinstance(found, Update):
            return found
        factors, age = found.factors, time.time() - found.published_at
        if self._max_age is not None and age > self._max_age:
            reason = f"version {factors.version} is {age:,.0f} s old, and max_age is {self._max_age:g} s"
            return Update(grid, "stale", reason=reason)
        if factors.quality == "insufficient":
            reason = f"version {factors.version} rests on too few snapshots ({factors.snapshots})"
            return Update(grid, "warming_up", reason=reason)
        return Update(grid, "current", factors)


class _KafkaSource:
    def __init__(self, kafka: KafkaConfig) -> None:
        self._kafka = kafka
        self._opened = ExitStack()
        self._feed: FeedReader | None = None
        self._held: dict[str, Publication] = {}

    def read(self, grid: str) -> _Solved | Update:
        try:
            if self._feed is None:
                log = self._opened.enter_context(self._kafka.connect())
                self._feed = self._opened.enter_context(FeedReader(log, self._kafka.factors_topic))
            held = self._held.get(grid) if grid in self._feed.grids() else None
            newest = self._feed.wait(grid, held, timeout=0) or held
        except BrokerError as error:
            self.close()  # The next look connects anew.
            return Update(grid, "unreachable", reason=str(error))
        if newest is None:
            return Update(grid, "absent", reason=f"topic {self._kafka.factors_topic} holds nothing for it")
        self._held[grid] = newest
        if newest.factors is None:
            return Update(grid, "invalidated", reason=newest.reason)
        return _Solved(newest.factors, newest.published_at)

    def close(self) -> None:
        self._feed = None
        self._opened.close()


class _HttpSource:
    def __init__(self, url: str, token: str | None, ca_file: str | Path | None, timeout: float) -> None:
        if urlsplit(url).scheme not in ("http", "https"):
            raise InputError("the address must start with http:// or https://", place=url)
        self._url = url.rstrip("/")
        self._token = token
        self._timeout = timeout
        self._tls = ssl.create_default_context(cafile=ca_file) if ca_file else None
        self._held: dict[str, tuple[str, _Solved]] = {}

    def read(self, grid: str) -> _Solved | Update:
        request = Request(f"{self._url}/v1/grids/{quote(grid, safe='')}/factors.npz")
        if self._token:
            request.add_unredirected_header("Authorization", f"Bearer {self._token.strip()}")
        if grid in self._held:
            request.add_header("If-None-Match", self._held[grid][0])
        try:
            with urlopen(request, timeout=self._timeout, context=self._tls) as response:
                data, headers = response.read(), response.headers
        except HTTPError as refusal:
            with refusal:
                return self._held[grid][1] if refusal.code == 304 else self._refused(grid, refusal)
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise InputError(f"{cause.verify_message}; is ca_file right?", place=self._url) from None
            return Update(grid, "unreachable", reason=f"{self._url} does not answer ({cause})")
        solved = _Solved(decode_factors(data, request.full_url), float(headers["Lsdf-Published-At"]))
        self._held[grid] = headers["ETag"], solved
        return solved

    def close(self) -> None:
        self._held.clear()

    def _refused(self, grid: str, refusal: HTTPError) -> Update:
        status = f"{refusal.code} {refusal.reason}"
        if refusal.code >= 500 or refusal.code == 429:
            return Update(grid, "unreachable", reason=f"{self._url} answers {status}")
        try:
            problem = json.load(refusal)
            return Update(grid, _STATE_OF_REFUSAL[problem["code"]], reason=problem["detail"])
        except (ValueError, KeyError, TypeError):
            hint = (
                "the token is missing or wrong" if refusal.code == 401 else "is this the service's address?"
            )
            raise InputError(f"the answer is {status}; {hint}", place=self._url) from None
