"""Turns `--shard auto` into a shard's name, and holds the node's place in it while the node starts."""

import logging
import socket

from sqlalchemy import Connection

from tao.admin.placement.choice import AUTO, ShardChoice
from tao.admin.placement.claims import claim_shard, end_claim, find_return
from tao.catalog.changes import commit_change
from tao.catalog.setup import FIRST_DATABASE
from tao.catalog.standby import first_view
from tao.catalog.view import NodeRecord
from tao.model.errors import SetupError, TaoError
from tao.net.addresses import format_address, parse_address, reachable_host, reserve_port
from tao.settings import Settings
from tao.storage.connections.database import Database
from tao.storage.connections.schema import require_schema

log = logging.getLogger(__name__)


class AutoJoin:
    """Does nothing for a node that names its shard. Its methods block on the catalog."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._reserved: socket.socket | None = None
        self._claim: tuple[Database, NodeRecord] | None = None
        self._is_return = False

    def resolve(self) -> Settings:
        """The settings to make the node with."""
        settings = self._settings
        if settings.shard != AUTO:
            return settings
        with Database(FIRST_DATABASE, settings.catalog_url) as catalog:
            view = first_view(catalog, settings.catalog_replica)
            if AUTO in view.leases:  # Made before the name was reserved.
                log.info("joining shard %s, because the cluster has a shard of that name", AUTO)
                return settings
            catalog.cluster_id = view.layout.cluster_id
            host, port = self._listen_address()
            address = settings.advertise or format_address(reachable_host(host), port)
            node = NodeRecord(address, AUTO, socket.gethostname(), settings.zone, settings.region)
            try:
                choice = self._claim_in(catalog, node)
            except TaoError as error:
                if settings.catalog_replica is None:
                    raise
                choice = self._return_by_replica(settings.catalog_replica, node, error)
        log.info("joining shard %s, because %s", choice.shard, choice.reason)
        return settings.model_copy(update={"shard": choice.shard, "listen": format_address(host, port)})

    def free_port(self) -> None:
        """To be called just before the node listens."""
        if self._reserved is not None:
            self._reserved.close()

    def finish(self, *, started: bool) -> None:
        """Only the first call counts. A new node that failed to start is forgotten, and will choose again."""
        self.free_port()
        if self._claim is None:
            return
        (catalog, node), self._claim = self._claim, None
        try:
            with catalog:
                catalog.write(lambda db: end_claim(db, node, remember=started or self._is_return))
        except TaoError as error:
            log.warning("this node's claim on shard %s is left to run out: %s", node.shard, error.message)

    def _listen_address(self) -> tuple[str, int]:
        """A claim needs the node's address, so port 0 is settled now and not when the node listens."""
        host, port = parse_address(self._settings.listen)
        if port or self._settings.advertise:
            return host, port
        try:
            self._reserved = reserve_port(host)
        except OSError as error:
            raise SetupError(f"cannot listen on {self._settings.listen}: {error.strerror or error}") from None
        return host, self._reserved.getsockname()[1]

    def _claim_in(self, catalog: Database, node: NodeRecord) -> ShardChoice:
        attempts: list[ShardChoice] = []

        def claim(connection: Connection) -> ShardChoice:
            # Whichever node had a port that was picked at random, it was not this one.
            attempts.append(claim_shard(connection, node, may_return=self._reserved is None))
            # After a lost reply to its COMMIT, a node finds its own claim. That is no return.
            return next(each for each in attempts if each.shard == attempts[-1].shard)

        choice = commit_change(catalog, claim)
        self._claim, self._is_return = (catalog, node._replace(shard=choice.shard)), choice.is_return
        return choice

    def _return_by_replica(self, url: str, node: NodeRecord, failure: TaoError) -> ShardChoice:
        """New nodes are refused: with no claims they would all choose one shard, and not be remembered."""
        with Database(FIRST_DATABASE, url) as replica:
            require_schema(replica)
            choice = replica.read(lambda connection: find_return(connection, node))
        if choice is None or self._reserved is not None:
            raise SetupError(
                f"{node.address} has no shard to return to, and choosing one needs the catalog "
                f"({failure.message}): start it when the catalog is back, or with --shard NAME"
            )
        return choice
