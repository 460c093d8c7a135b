"""The keys that sign offer tokens."""

import secrets
from itertools import pairwise

from couponry.formats.tokens import Key, Keyring
from couponry_controller.ledger.database import Database
from couponry_controller.ledger.lease import Lease


def load(database: Database, oldest_offer: float) -> Keyring:
    """Every key but those that were replaced before the oldest offer that can still be reported."""
    with database.read() as session:
        rows = session.run("SELECT id, secret, signs_from FROM token_keys ORDER BY id")
    keys = [Key(key_id, bytes(secret), signs_from) for key_id, secret, signs_from in rows]
    retired = {old.id for old, new in pairwise(keys) if new.signs_from < oldest_offer}
    return Keyring(key for key in keys if key.id not in retired)


def add(lease: Lease, signs_from: float) -> Key:
    with lease.write() as session:
        ((last,),) = session.run("SELECT coalesce(max(id), 0) FROM token_keys")
        key = Key(last + 1, secrets.token_bytes(32), signs_from)
        session.insert("token_keys", [(key.id, key.secret, key.signs_from)])
    return key
