"""The clients' sockets, blocking and asyncio."""
