"""A small, complete social back end on FastAPI and tao.AsyncClient.

`python examples/social.py` serves it on http://127.0.0.1:8000, where /docs lists its routes. It starts a
private tao server, whose data goes when it stops. It needs `pip install fastapi uvicorn`.
"""

import argparse
import hashlib
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

import uvicorn
from fastapi import APIRouter, Body, Depends, FastAPI, HTTPException, Path, Query, Request
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel

import tao
from tao.testing import PrivateServer

USER, SESSION, POST, COMMENT = 1, 2, 3, 4
# Each edge type is followed by its inverse, so one write makes both directions.
FOLLOWS, FOLLOWED_BY = 11, 12
BLOCKS, BLOCKED_BY = 13, 14
POSTED, POSTED_BY = 15, 16
LIKES, LIKED_BY = 17, 18
COMMENTS, COMMENT_ON = 19, 20
WROTE, WRITTEN_BY = 21, 22
INVERSES = {first: first + 1 for first in (FOLLOWS, BLOCKS, POSTED, LIKES, COMMENTS, WROTE)}

STATUSES = {tao.Conflict: 409, tao.InvalidArgument: 400, tao.Overloaded: 429}

routes = APIRouter()


class User(BaseModel):
    id: str  # JavaScript would round a 64-bit number.
    name: str


class Comment(BaseModel):
    id: str
    author: User | None
    text: str
    likes: int


class Post(Comment):
    liked: bool
    comments: int


class Timeline(BaseModel):
    posts: list[Post]
    cursor: str | None


class PostPage(BaseModel):
    post: Post
    newest_comments: list[Comment]
    friends_who_liked: list[User]


async def client_of(request: Request) -> tao.AsyncClient:
    graph: tao.AsyncClient = request.app.state.graph
    return graph


Graph = Annotated[tao.AsyncClient, Depends(client_of)]


async def session_of(
    graph: Graph, bearer: Annotated[HTTPAuthorizationCredentials, Depends(HTTPBearer())]
) -> tao.Object:
    session = await graph.find_object(SESSION, "digest", digest_of(bearer.credentials))
    if session is None:
        raise HTTPException(401, "sign up first")
    return session


Session = Annotated[tao.Object, Depends(session_of)]


async def signed_in(session: Session) -> int:
    return int(session.fields["user"])


Me = Annotated[int, Depends(signed_in)]
Id = Annotated[int, Path(gt=0, lt=2**63)]
Text = Annotated[str, Body(embed=True, min_length=1, max_length=500)]


@routes.post("/users", status_code=201)
async def sign_up(
    graph: Graph, name: Annotated[str, Body(embed=True, pattern=r"^\w{1,30}$")]
) -> dict[str, str]:
    """The name is a unique field, so of two people who ask for it at once, one gets a 409."""
    token = secrets.token_urlsafe()

    async def create(tx: tao.AsyncTransaction) -> int:
        if await tx.find_object(USER, "name", name):
            raise HTTPException(409, "that name is taken")
        user = await tx.add_object(USER, {"name": name})
        await tx.add_object(SESSION, {"digest": digest_of(token), "user": user}, near_id=user)
        return user

    return {"id": str(await graph.transaction(create)), "token": token}


@routes.put("/following/{user}", status_code=204)
async def follow(graph: Graph, me: Me, user: Id) -> None:
    """In a transaction, so that a block at the same moment cannot leave the follow in place."""

    async def change(tx: tao.AsyncTransaction) -> None:
        await require(tx, user, USER)
        await require_no_block(tx, me, user)
        await tx.add_assoc(FOLLOWS, me, user)

    await graph.transaction(change)


@routes.delete("/following/{user}", status_code=204)
async def unfollow(graph: Graph, me: Me, user: Id) -> None:
    await graph.delete_assoc(FOLLOWS, me, user)


@routes.put("/blocked/{user}", status_code=204)
async def block(graph: Graph, me: Me, user: Id) -> None:
    async def change(tx: tao.AsyncTransaction) -> None:
        await require(tx, user, USER)
        await tx.add_assoc(BLOCKS, me, user)
        await tx.delete_assoc(FOLLOWS, me, user)
        await tx.delete_assoc(FOLLOWS, user, me)

    await graph.transaction(change)


@routes.delete("/blocked/{user}", status_code=204)
async def unblock(graph: Graph, me: Me, user: Id) -> None:
    await graph.delete_assoc(BLOCKS, me, user)


@routes.post("/posts", status_code=201)
async def write_post(graph: Graph, me: Me, text: Text) -> dict[str, str]:
    async def create(tx: tao.AsyncTransaction) -> int:
        post = await tx.add_object(POST, {"text": text}, near_id=me)
        await tx.add_assoc(POSTED, me, post)
        return post

    return {"id": str(await graph.transaction(create))}


@routes.post("/posts/{post}/comments", status_code=201)
async def write_comment(graph: Graph, me: Me, post: Id, text: Text) -> dict[str, str]:
    async def create(tx: tao.AsyncTransaction) -> int:
        await require_open_post(tx, me, post)
        # Beside its post, so that one shard has most of the post's page.
        comment = await tx.add_object(COMMENT, {"text": text}, near_id=post)
        await tx.add_assoc(COMMENTS, post, comment)
        await tx.add_assoc(WROTE, me, comment)
        return comment

    return {"id": str(await graph.transaction(create))}


@routes.put("/posts/{post}/like", status_code=204)
async def like(graph: Graph, me: Me, post: Id) -> None:
    async def change(tx: tao.AsyncTransaction) -> None:
        await require_open_post(tx, me, post)
        await tx.add_assoc(LIKES, me, post)

    await graph.transaction(change)


@routes.get("/timeline")
async def timeline(
    graph: Graph, me: Me, limit: Annotated[int, Query(ge=1, le=100)] = 20, cursor: str | None = None
) -> Timeline:
    """One call, however many people the user follows."""
    page = await graph.query(as_posts(tao.walk(me).out(FOLLOWS).out(POSTED).newest(limit), me), cursor)
    posts = [post_of(row) for row in page.items if row.object]
    return Timeline(posts=posts, cursor=page.cursor.decode() if page.cursor else None)


@routes.get("/posts/{post}")
async def post_page(graph: Graph, me: Me, post: Id) -> PostPage:
    """One call too."""
    comments = tao.each().out(COMMENTS).newest(20).with_object().with_count(LIKED_BY)
    walk = (
        as_posts(tao.walk(post), me)
        .with_rows("comments", comments.with_rows("author", author_by(WRITTEN_BY, me)))
        .with_rows("friends", tao.each().out(LIKED_BY).only_in(FOLLOWS, me).newest(3).with_object())
    )
    [row] = (await graph.query(walk)).items
    if row.object is None or row.object.object_type != POST or not row.rows["author"]:
        raise HTTPException(404, "no such post")
    return PostPage(
        post=post_of(row),
        newest_comments=[
            comment_of(each) for each in row.rows["comments"] if each.object and each.rows["author"]
        ],
        friends_who_liked=users_of(row.rows["friends"]),
    )


@routes.get("/suggestions")
async def people_you_may_know(graph: Graph, me: Me) -> list[User]:
    theirs = tao.walk(me).out(FOLLOWS, limit=500).out(FOLLOWS, limit=1000)
    strangers = theirs.not_in(FOLLOWS, me).not_in(BLOCKS, me).not_in(BLOCKED_BY, me).without(me)
    return users_of((await graph.query(strangers.most_paths(10).with_object())).items)


@routes.delete("/me", status_code=204)
async def delete_account(graph: Graph, me: Me, session: Session) -> None:
    """What can be found only through the user goes first, and the session last. So it is safe to repeat."""
    async for post in graph.iter_assocs(POSTED, me, strong=True):
        await purge_targets(graph, COMMENTS, post.to_id)
        await graph.purge(post.to_id)
    await purge_targets(graph, WROTE, me)
    await graph.purge(me)
    await graph.purge(session.id)


async def purge_targets(graph: tao.AsyncClient, assoc_type: int, from_id: int) -> None:
    async for edge in graph.iter_assocs(assoc_type, from_id, strong=True):
        await graph.purge(edge.to_id)


async def require(tx: tao.AsyncTransaction, id_: int, object_type: int) -> None:
    found = await tx.get_object(id_)
    if found is None or found.object_type != object_type:
        raise HTTPException(404, "no such user or post")


async def require_no_block(tx: tao.AsyncTransaction, me: int, other: int) -> None:
    if await tx.is_assoc(BLOCKS, other, me) or await tx.is_assoc(BLOCKS, me, other):
        raise HTTPException(403, "one of you has blocked the other")


async def require_open_post(tx: tao.AsyncTransaction, me: int, post: int) -> None:
    await require(tx, post, POST)
    for author in await tx.list_assoc(POSTED_BY, post, 0, 1):
        await require_no_block(tx, me, author)


def author_by(assoc_type: int, me: int) -> tao.Walk:
    """It finds nobody if there is a block either way, and the page then leaves that post or comment out."""
    return tao.each().out(assoc_type).not_in(BLOCKS, me).not_in(BLOCKED_BY, me).newest(1).with_object()


def as_posts(walk: tao.Walk, me: int) -> tao.Walk:
    counted = walk.with_object().with_count(LIKED_BY).with_count(COMMENTS)
    return counted.with_edge_to(LIKED_BY, me).with_rows("author", author_by(POSTED_BY, me))


def users_of(rows: list[tao.WalkRow]) -> list[User]:
    return [User(id=str(row.id), name=str(row.object.fields["name"])) for row in rows if row.object]


def comment_of(row: tao.WalkRow) -> Comment:
    assert row.object is not None
    author = next(iter(users_of(row.rows["author"])), None)
    return Comment(
        id=str(row.id), author=author, text=str(row.object.fields["text"]), likes=row.counts[LIKED_BY]
    )


def post_of(row: tao.WalkRow) -> Post:
    return Post(**dict(comment_of(row)), liked=row.edges_to[LIKED_BY], comments=row.counts[COMMENTS])


def digest_of(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


def make_app(address: str) -> FastAPI:
    """`address` is that of a tao node whose inverses and unique fields are declared as `main` does it."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with tao.AsyncClient(address) as app.state.graph:
            yield

    app = FastAPI(title="A social back end on tao", lifespan=lifespan)
    app.include_router(routes)

    @app.exception_handler(tao.TaoError)
    async def report(_request: Request, error: tao.TaoError) -> JSONResponse:
        return JSONResponse({"detail": error.message}, STATUSES.get(type(error), 503))

    return app


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000)
    port = parser.parse_args().port
    with PrivateServer(inverses=INVERSES) as server:
        server.add_index(USER, "name", ignore_case=True)
        server.add_index(SESSION, "digest")
        uvicorn.run(make_app(server.address), host="127.0.0.1", port=port)


if __name__ == "__main__":
    main()
