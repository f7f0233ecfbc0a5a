"""Reaching the service's Redis."""

from collections.abc import Iterator
from contextlib import contextmanager

import redis
from redis.backoff import ExponentialBackoff
from redis.retry import Retry

from skyledger.model.errors import InputError, SkyledgerError
from skyledger.model.settings.service import ServiceSettings
from skyledger.store.store import Store


def redis_client(settings: ServiceSettings) -> redis.Redis:
    """A client that connects on first use. Its retries are safe: a commit applies only once."""
    try:
        client: redis.Redis = redis.Redis.from_url(
            settings.redis.get_secret_value(),
            protocol=2,
            socket_timeout=30,
            socket_connect_timeout=5,
            retry=Retry(ExponentialBackoff(cap=0.2, base=0.02), 2),
        )
    except ValueError:
        # The library's message may quote a piece of the password.
        raise InputError(
            "the Redis URL cannot be read: percent-encode any / ? # or @ in its password"
        ) from None
    return client


def redis_address(client: redis.Redis) -> str:
    """Where the server is, fit for a log."""
    given = client.connection_pool.connection_kwargs
    return str(given.get("path") or f"{given.get('host', 'localhost')}:{given.get('port', 6379)}")


def is_initialised(client: redis.Redis, namespace: str) -> bool:
    return bool(client.exists(f"{namespace}:format"))


@contextmanager
def service_store(settings: ServiceSettings, *, create: bool = False) -> Iterator[Store]:
    """The service's store, for a command that had better fail than wait out an outage."""
    with redis_client(settings) as client:
        address = redis_address(client)
        try:
            if not create and not is_initialised(client, settings.namespace):
                raise InputError(
                    f"Redis at {address} holds no catalogue in the namespace "
                    f"{settings.namespace!r}: make one with `skyledger init`"
                )
            yield Store(client, settings.namespace)
        except redis.RedisError as error:
            raise SkyledgerError(
                f"cannot use Redis at {address} (set by --redis or SKYLEDGER_REDIS): {error}"
            ) from None
