"""Controllers behind one DNS name, as in the shipped manifests."""

import socket
from pathlib import Path

import psutil

from couponry import Client
from couponry.client.operator import Admin
from couponry.config import Config
from tests.support.postgres import PostgresServer
from tests.support.resolver import Resolver, run_isolated
from tests.support.stack import RANDOM_LADDER, Stack, city_table, wait_until

NAME = "controllers.couponry.test:50052"


def test_engines_clients_and_commands_find_a_leader_that_is_added_to_their_dns_name(tmp_path):
    run_isolated(leader_joins_the_name, tmp_path)


def leader_joins_the_name(folder):
    """At first the name resolves only to a controller that accepts connections but has no ledger.

    Then the leader's address is added, and the engine, the client and the command must all find it.
    """
    cities = city_table(more=RANDOM_LADDER)
    with (
        PostgresServer() as postgres,
        Resolver("127.0.0.3") as resolver,
        Stack(Path(folder), cities, postgres.new_database(), controllers=2) as stack,
    ):
        leader, ledgerless = stack.controllers
        leader.address, ledgerless.address = "127.0.0.2:50052", "127.0.0.3:50052"
        stack.write_configs(cities, dial=[NAME])
        with socket.create_server(("127.0.0.1", 0)) as closed:
            nowhere = f"postgresql://127.0.0.1:{closed.getsockname()[1]}/ledger"
        ledgerless.config.write_text(ledgerless.config.read_text().replace(stack.store, nowhere))
        for server in (leader, ledgerless, stack.engine):
            server.start()

        def refused(call):
            try:
                call()
            except Exception as error:
                return "this controller is not" in str(error) or "not reached" in str(error)

        config = Config.model_validate({"engine": {"controller": NAME}})
        with (
            Admin(config, wait=0.5) as admin,
            Client(stack.engine.address, NAME, report_timeout=0.5) as client,
        ):
            wait_until(lambda: leader.events("leading"))
            wait_until(lambda: "not the leader" in stack.engine.log.read_text())
            wait_until(lambda: refused(admin.status))
            wait_until(lambda: refused(lambda: client.report_refund("r", "p")))

            resolver.addresses = "127.0.0.3", "127.0.0.2"
            wait_until(lambda: stack.engine.events("ready"), 15)
            token = wait_until(lambda: client.allocate("town", "c", {})).token
            assert wait_until(lambda: client.report_purchase("p", token), 10).status != "refused"
            assert wait_until(admin.status, 10)["cities"]["town"]["purchases"] == 1
            ours = [c for c in psutil.Process().net_connections() if c.raddr[:1] == ("127.0.0.3",)]
            assert len(ours) <= 3  # at most 3 are in use; replaced channels have closed

        resolver.silent = True
        for controller in stack.controllers:
            controller.stop()
        wait_until(lambda: "went silent" in str(stack.engine.events("no stream")[-1:]))
        stack.engine.process.terminate()
        wait_until(lambda: stack.engine.events("stopped"))
        assert stack.engine.process.wait(3) == 0  # though its lookup is still pending
