"""Takes a renewed certificate, key or list of authorities into use, with no restart and no signal.

New files must pass the check that a node makes as it starts. Until they do, the earlier ones stay in use, so
the files may be replaced one at a time.
"""

import asyncio
import logging
import ssl

from tao.concurrency.background import FailureLog
from tao.model.errors import SetupError
from tao.net.tls import ReplaceableContext, digest_of_files, peer_tls, require_acceptable, server_tls
from tao.settings import Settings

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 1.0


class Certificates:
    def __init__(self, settings: Settings) -> None:
        self.reloads = 0
        self._settings = settings
        self._failures = FailureLog(log, "reloading the certificates")
        self._in_use = self._digest()  # Before they are read, so that no change is missed.
        server = server_tls(settings)
        self.server = None if server is None else ReplaceableContext(server)
        self._peers = peer_tls(settings)

    @property
    def fault(self) -> str | None:
        """Why the files are not the ones in use."""
        reason = self._failures.reason
        return reason and f"it keeps its earlier certificates, because the new ones will not do: {reason}"

    async def run(self, host: str) -> None:
        """`host` is the one that the certificate must name."""
        while self.server is not None:
            await asyncio.sleep(_LOOK_EVERY_S)
            await asyncio.to_thread(self.reload, host)

    def reload(self, host: str) -> None:
        """Files that were refused are tried again each time, since a certificate may not be valid yet."""
        if (digest := self._digest()) != self._in_use:
            try:
                contexts = require_acceptable(self._settings, host)
            except (SetupError, ssl.SSLError) as error:
                self._failures.failed(error)
                return
            assert contexts and self.server and self._peers, "only a node with a certificate has files"
            self.server.current, self._peers.current = contexts
            self._in_use = digest
            self.reloads += 1
            log.info("new connections use the new certificates")
        self._failures.recovered()

    def _digest(self) -> bytes:
        return digest_of_files(self._settings.tls_cert, self._settings.tls_key, self._settings.tls_ca)
