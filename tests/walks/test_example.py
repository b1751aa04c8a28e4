"""The social back end in examples/, started as its README says, and driven over HTTP."""

import asyncio
import json
import runpy
import sys
from types import SimpleNamespace
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest

import tao
from tao.testing import PrivateServer
from tests.support import ROOT, Child, free_port

pytestmark = pytest.mark.slow


class Visitor:
    def __init__(self, port, name):
        self._port, self._headers = port, {"Content-Type": "application/json"}
        if name is not None:
            account = self("POST", "/users", name=name)
            self.id, self._headers["Authorization"] = account["id"], f"Bearer {account['token']}"

    def __call__(self, method, path, **body):
        """The reply's JSON, or the status of an error."""
        data = json.dumps(body).encode() if body else None
        request = Request(f"http://127.0.0.1:{self._port}{path}", data, self._headers, method=method)
        try:
            with build_opener(ProxyHandler({})).open(request, timeout=30) as reply:
                return json.loads(reply.read() or "null")
        except HTTPError as error:
            with error:
                return error.code

    def timeline(self):
        return [post["text"] for post in self("GET", "/timeline")["posts"]]


@pytest.fixture
def port():
    port = free_port()
    with Child("example", [sys.executable, ROOT / "examples" / "social.py", "--port", port]) as app:
        app.wait_for(lambda: "Uvicorn running" in app.log, "it listened", timeout=120)
        yield port


def test_from_signing_up_to_deleting_an_account(port):
    ada, bob, cy, stranger = (Visitor(port, name) for name in ("Ada", "Bob", "Cy", None))
    assert stranger("POST", "/users", name="ADA") == 409 and stranger("GET", "/timeline") in (401, 403)
    for fan, star in [(ada, bob), (bob, cy), (cy, ada), (cy, bob)]:
        assert fan("PUT", f"/following/{star.id}") is None
    assert ada("PUT", "/following/12345") == 404
    assert ada("GET", "/suggestions") == [{"id": cy.id, "name": "Cy"}]

    first, second, third = (bob("POST", "/posts", text=text)["id"] for text in ("one", "two", "<é>"))
    ada("PUT", f"/posts/{first}/like")
    cy("POST", f"/posts/{first}/comments", text="nice")
    page = ada("GET", "/timeline?limit=2")
    rest = ada("GET", f"/timeline?limit=2&cursor={page['cursor']}")
    posts = {post.pop("id"): post for post in page["posts"] + rest["posts"]}
    assert set(posts) == {first, second, third} and rest["cursor"] is None
    by_bob = {
        "author": {"id": bob.id, "name": "Bob"},
        "text": "one",
        "likes": 1,
        "liked": True,
        "comments": 1,
    }
    assert posts[first] == by_bob and posts[third]["text"] == "<é>"
    assert ada("GET", "/timeline?cursor=nonsense") == 400

    shown = cy("GET", f"/posts/{first}")
    assert [(each["author"]["name"], each["text"]) for each in shown["newest_comments"]] == [("Cy", "nice")]
    assert shown["friends_who_liked"] == [{"id": ada.id, "name": "Ada"}] and not shown["post"]["liked"]

    bob("PUT", f"/blocked/{cy.id}")
    assert cy.timeline() == [] and cy("PUT", f"/following/{bob.id}") == 403
    assert cy("GET", f"/posts/{first}") == 404 and cy("POST", f"/posts/{first}/comments", text="hm") == 403
    assert bob("GET", f"/posts/{first}")["newest_comments"] == []

    assert cy("DELETE", "/me") is None and cy("GET", "/timeline") == 401
    assert ada("GET", f"/posts/{first}")["post"]["comments"] == 0
    bob("DELETE", "/me")
    assert ada.timeline() == [] and ada("GET", f"/posts/{first}") == 404
    assert Visitor(port, "bob").id != bob.id


@pytest.mark.long
def test_deleting_an_account_can_be_repeated_after_a_failure():
    social = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "social.py")))

    async def repeat(address):
        async with tao.AsyncClient(address) as graph:
            bearer = SimpleNamespace(credentials=(await social.sign_up(graph, "Ada"))["token"])
            session = await social.session_of(graph, bearer)
            me = await social.signed_in(session)
            await graph.purge(me)  # As far as the first attempt got.
            await social.delete_account(graph, me, session)
            with pytest.raises(social.HTTPException, match="sign up first"):
                await social.session_of(graph, bearer)

    with PrivateServer(inverses=social.INVERSES) as server:
        server.add_index(social.USER, "name")
        server.add_index(social.SESSION, "digest")
        asyncio.run(repeat(server.address))
