"""The cities' stored settings, and changes to them. Every call blocks on the ledger."""

import itertools
import json
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from google.protobuf.json_format import MessageToDict

from couponry.config.city_config import CityConfig, check_name
from couponry.config.menu_file import table_of
from couponry.config.toml_file import validate
from couponry.errors import InputError, NotFound, Unavailable, suggestion
from couponry.formats.schema import Lineage
from couponry.formats.wire import ladder_micros
from couponry.limits import MAX_MESSAGE_BYTES
from couponry.serving.rpc import Conflict
from couponry.v1.admin_pb2 import ChangeCityRequest
from couponry_controller.cities import settings as edits
from couponry_controller.cities.catalog import Catalog, log_warnings
from couponry_controller.cities.change_warnings import (
    change_warnings,
    holdout_warnings,
    market_warnings,
    merge_warnings,
    redealt_warnings,
    setup_warnings,
)
from couponry_controller.cities.compatibility import controller_too_old, requirement_of
from couponry_controller.cities.setup import Setup
from couponry_controller.ledger import artifacts, cities
from couponry_controller.ledger.cities import Change, Settings, StoredCity
from couponry_controller.ledger.lease import Lease

log = logging.getLogger(__name__)

_MAX_NOTE = 1000
# One ListChanges reply must hold the settings in force, and one change's old and new values.
_MAX_SETTINGS_BYTES = MAX_MESSAGE_BYTES // 4
_CUSTOMER_KEYS = {"limits", "history"}
_MARKET_KEYS = {"market", "currency", "arms", "salt"}

_Configs = dict[str, CityConfig]


class CityConfigStore:
    def __init__(self, lease: Lease, catalog: Catalog) -> None:
        self._lease, self._database, self._catalog = lease, lease.database, catalog

    def open(self, in_file: Mapping[str, Settings], author: str) -> dict[str, Setup | None]:
        """Store what has changed in the config file, and return every city's setup.

        A city that cannot be served, for example because its bundle is damaged, maps to None.
        """
        stored = cities.load(self._database)
        for name in sorted({*stored, *in_file}):
            old = stored.get(name)
            if name in in_file and (old is None or _file_changed(old, in_file[name])):
                self._take_from_file(name, old, in_file[name], author)
            elif old and name not in in_file and old.file_settings is not None:
                change = Change(time.time(), "file", author, "removed", "", old.settings, {})
                cities.save(self._lease, name, None, change)
                log.warning("city removed, since the file lacks it", extra={"city": name})
        return {name: self._reopen(name, c) for name, c in cities.load(self._database).items()}

    def stored(self, name: str) -> StoredCity:
        if city := cities.load_one(self._database, check_name(name)):
            return city
        raise NotFound(f"unknown city {name!r}{suggestion(name, cities.load(self._database))}")

    def history(self, name: str) -> list[Change]:
        return cities.changes_of(self._database, name)

    def change(
        self, request: ChangeCityRequest, before_storing: Callable[[Setup], None]
    ) -> tuple[Setup, list[str]]:
        """Check and store a change. Return the city's new setup, and warnings for the caller.

        `before_storing` may refuse the new setup by raising. A refused change is not recorded.
        """
        name, kind = request.city, str(request.WhichOneof("change"))
        if earlier := self._earlier_attempt(request):
            stored = self.stored(name)
            setup = self._setup(name, stored.settings, stored)
            return setup, self._warnings(request, earlier.old, setup)

        if kind == "add" and cities.load_one(self._database, name):
            raise InputError(f"city {name!r} already exists")
        old = None if kind == "add" else self.stored(name)
        before = old.settings if old else {}
        setup = self._setup(name, self._edited(before, request), old)
        after = edits.settings_of(setup.config)
        changed_keys = edits.differences(before, after)
        # Nothing may stand in the way of a pause.
        if not set(changed_keys) <= set(edits.STOP_KEYS):
            self._check_limits(setup, after)
            before_storing(setup)
        # This also raises if retention has deleted a bundle that the catalog still has in cache.
        artifacts.mark_wanted(self._database, setup.bundles)
        # Even a rollback that changes nothing is recorded, so that the next one goes further back.
        if changed_keys or kind == "roll_back":
            self._save(setup, old.file_settings if old else None, _record(request, before, after))
        return setup, self._warnings(request, before, setup)

    def remove(self, request: ChangeCityRequest) -> bool:
        """Remove a city. Return False, and do nothing, if the request repeats an earlier one."""
        if self._earlier_attempt(request):
            return False
        old = self.stored(request.city)
        if old.file_settings is not None:
            raise InputError(f"city {request.city!r} is in the config file; take it out there")
        cities.save(self._lease, request.city, None, _record(request, old.settings, {}))
        return True

    def remark(self, request: ChangeCityRequest) -> Settings:
        """Add a note to the city's history, and return its unchanged settings."""
        if not request.note:
            raise InputError("a remark needs a note")
        earlier, stored = self._earlier_attempt(request), self.stored(request.city)
        if not earlier:
            change = _record(request, stored.settings, stored.settings)
            cities.save(self._lease, request.city, stored, change)
        return stored.settings

    def first_deployed_at(self, name: str) -> dict[str, float]:
        """Return when the city first got each of its bundles. A rollback does not reset that."""
        changes = reversed(self.history(name))
        return {version: c.made_at for c in changes for version in edits.bundles_in(c.new)}

    def prune_bundles(self, before: float) -> None:
        """Delete the bundles that nothing needs.

        A bundle is needed if a city or the config file names it, if a city's next rollback would
        bring it back, or if it has served at any time since `before`.
        """
        kept = [change.old for change in cities.changes_since(self._database, before)]
        for name, stored in cities.load(self._database).items():
            kept += [stored.settings, stored.file_settings or {}]
            if deploy := edits.last_deploy(self.history(name)):
                kept.append(deploy.old)
        needed = {version for settings in kept for version in edits.bundles_in(settings)}
        for version in artifacts.prune_bundles(self._lease, needed, before):
            self._catalog.forget(version)
            log.info("bundle deleted", extra={"version": version})

    def _earlier_attempt(self, request: ChangeCityRequest) -> Change | None:
        """Check the request's texts. If the request is a retry, return the change that it made."""
        texts = request.author, request.note, request.request_id
        if any(len(text) > _MAX_NOTE or "\0" in text for text in texts):
            raise InputError(f"author, note and request_id hold {_MAX_NOTE} characters, and no NUL")
        name = check_name(request.city)
        if not request.request_id:
            return None
        return cities.change_by_request_id(self._database, name, request.request_id)

    def _edited(self, old: Settings, request: ChangeCityRequest) -> Settings:
        """Return the settings as the request would leave them."""
        if request.replace and not request.HasField("update"):
            raise InputError("replace goes only with an update")
        match request.WhichOneof("change"):
            case "add":
                given = edits.with_listed_limits(MessageToDict(request.add), {})
                return edits.in_order(given, request.coupon_order, {})
            case "update":
                patch = MessageToDict(request.update)
                kept = edits.emptied(self._with_menu(old, patch), request.replace, patch)
                patch = edits.with_listed_limits(patch, kept)
                return edits.patched(kept, edits.in_order(patch, request.coupon_order, kept))
            case "deploy":
                deploy, serving = request.deploy, edits.served_by(old, request.deploy.arm)
                if deploy.HasField("replaces") and deploy.replaces != serving:
                    raise Conflict(
                        f"city {request.city!r} serves {serving or 'no bundle'}, "
                        f"not {deploy.replaces[:64] or 'none'}: another deploy came first"
                    )
                has_plan = self._catalog.facts(deploy.model_version).has_plan
                share = deploy.share if deploy.HasField("share") else None
                return edits.deployed(
                    old, deploy.model_version, has_plan, deploy.arm, share, deploy.strategy
                )
            case "roll_back":
                return edits.rolled_back(old, self.history(request.city))
        raise InputError("the request names no change")

    def _with_menu(self, old: Settings, patch: Settings) -> Settings:
        """Write a bundle's menu into settings that have none, if `patch` changes the coupons."""
        if not isinstance(patch.get("coupons"), Mapping) or old.get("coupons") or old.get("ladder"):
            return old
        # A patch that also brings a bundle is about that bundle's menu.
        versions = edits.bundles_in(old)
        if not versions or patch.get("model", old.get("model")) != old.get("model"):
            return old
        menu = self._catalog.facts(min(versions)).menu
        if ladder_micros(menu):
            raise InputError("the city has a ladder of prices, so set ladder in place of coupons")
        own = {"coupons": table_of(menu.coupons), "form": menu.form}
        return old | own | ({"list_price": menu.list_price} if menu.list_price else {})

    def _check_limits(self, setup: Setup, settings: Settings) -> None:
        requirement = requirement_of(setup)
        if requirement.format > self._database.oldest_controller_format():
            raise InputError(controller_too_old(setup.name, requirement))
        if len(json.dumps(settings)) > _MAX_SETTINGS_BYTES:
            limit = f"{_MAX_SETTINGS_BYTES >> 20} MiB"
            raise InputError(
                f"city {setup.name!r}: its settings would be over the limit of {limit}"
            )

    def _warnings(self, request: ChangeCityRequest, before: Settings, new: Setup) -> list[str]:
        """Return the warnings about a change from the settings `before`, and log them."""
        warnings: list[str] = []
        old, patch = self._former_setup(new.name, before), MessageToDict(request.update)
        # A pause is when a baseline that costs money matters most. A new cap needs no reminder.
        if (
            not patch
            or patch.get("paused")
            or patch.keys() & {*edits.BUNDLE_BOUND_KEYS, *_CUSTOMER_KEYS}
        ):
            warnings += setup_warnings(new)
        if old:
            warnings += change_warnings(old, new)
        if old and request.deploy.HasField("share"):
            warnings += holdout_warnings(new.name, old.config, new.config, request.deploy.arm)
        if not patch or patch.keys() & _MARKET_KEYS:
            earlier, market = self._market(old, new)
            warnings += [*market_warnings(new.name, market), *redealt_warnings(earlier, market)]
        if patch.get("coupons") and "coupons" not in request.replace:
            warnings += merge_warnings(before.get("coupons", {}), patch["coupons"])
        log_warnings(new.name, *warnings)
        return warnings

    def _market(self, old: Setup | None, new: Setup) -> tuple[_Configs, _Configs]:
        """Return the cities of a city's old and new markets, before and after its change."""
        markets = {setup.config.market or setup.name for setup in (old, new) if setup}
        others = {}
        with suppress(InputError, Unavailable):  # the change is stored, and must take effect
            for name, stored in cities.load(self._database).items():
                if name != new.name and (stored.settings.get("market") or name) in markets:
                    others[name] = validate(CityConfig, stored.settings, name)
        return others | ({new.name: old.config} if old else {}), others | {new.name: new.config}

    def _former_setup(self, name: str, settings: Settings) -> Setup | None:
        """Return the setup that earlier settings gave, or None if they give no valid one."""
        with suppress(InputError):
            return self._setup(name, settings, None)
        return None

    def _take_from_file(
        self, name: str, old: StoredCity | None, in_file: Settings, author: str
    ) -> None:
        """Store a city that is new or changed in the config file.

        The file is valid on its own, but may conflict with what commands have set, or with the
        city's features so far. As little of those as possible is dropped, and the note says what.
        """
        lineages = [Lineage()]
        with suppress(InputError):
            lineages[:0] = [self._catalog.lineage(old.schema_version)] if old else []
        before = old.settings if old else {}
        candidates = edits.after_file(old, in_file) if old else [in_file]
        for settings, lineage in itertools.product(candidates, lineages):
            with suppress(InputError):
                setup = self._catalog.setup(name, settings, lineage)
                dropped = ", ".join(edits.differences(candidates[0], settings))
                notes = [f"dropped what did not fit the file: {dropped}"] if dropped else []
                notes += ["its features start afresh"] if old and not lineage.widths else []
                if former := self._former_setup(name, before):
                    log_warnings(name, *change_warnings(former, setup))
                log_warnings(name, *redealt_warnings(*self._market(former, setup)))
                after = edits.settings_of(setup.config)
                change = Change(time.time(), "file", author, "; ".join(notes), "", before, after)
                return self._save(setup, in_file, change)
        raise AssertionError("the last candidate is the file itself, which was checked at start-up")

    def _setup(self, name: str, settings: Settings, stored: StoredCity | None) -> Setup:
        lineage = self._catalog.lineage(stored.schema_version) if stored else Lineage()
        return self._catalog.setup(name, settings, lineage)

    def _reopen(self, name: str, stored: StoredCity) -> Setup | None:
        try:
            return self._setup(name, stored.settings, stored)
        except InputError as error:
            log.error("city cannot be served", extra={"city": name, "cause": str(error)})
            return None

    def _save(self, setup: Setup, in_file: Settings | None, change: Change) -> None:
        self._catalog.store_lineage(setup.lineage)
        stored = StoredCity(change.new, in_file, setup.lineage.version)
        cities.save(self._lease, setup.name, stored, change)
        keys = edits.differences(change.old, change.new)
        details = {"kind": change.kind, "by": change.author, "keys": keys, "note": change.note}
        log.info("city changed", extra={"city": setup.name, **details})


def _record(request: ChangeCityRequest, old: Settings, new: Settings) -> Change:
    kind = str(request.WhichOneof("change"))
    return Change(time.time(), kind, request.author, request.note, request.request_id, old, new)


def _file_changed(stored: StoredCity, in_file: Settings) -> bool:
    return stored.file_settings is None or bool(edits.differences(stored.file_settings, in_file))
