"""A seeded social graph, and the right answer to each walk on it.

Users are in communities of 300. Each has about 250 friends, four in five of them in their own community, and
60 posts at random times. A comment is in its post's slot, as `near_id` would put it. All other ids are
random.
"""

import random
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from heapq import nlargest
from itertools import combinations

from benchmarks.systems.servers import NEWEST_MS, Lab
from tao.model.slots import id_in_slot, slot_of

FRIENDS, POSTED, COMMENTS, WRITTEN_BY, LIKED_BY = 1, 2, 3, 4, 5
# For the comparison with ten times the posts: 250 friends within one community, and its users' longer lists.
NEIGHBOURS, POSTED_MORE = 6, 7
TIMELINE_ROWS, SUGGESTIONS, PAGE_COMMENTS = 50, 20, 20

_COMMUNITIES = 5
_YEAR_MS = 365 * 86_400_000

Edges = dict[int, list[tuple[int, int]]]  # Each from_id's (time, to_id), newest first.


class SocialGraph:
    def __init__(self, lab: Lab) -> None:
        self._community, self._posts = lab.sized(300, least=12), lab.sized(60, least=6)
        self.users = _ids(random.Random(0), _COMMUNITIES * self._community)
        # From each community in turn, so that one reader's friends are seldom the last one's.
        self.readers = [
            self.users[n % _COMMUNITIES * self._community + n // _COMMUNITIES]
            for n in range(lab.sized(100, least=5))
        ]
        self.pages = _ids(random.Random(1), lab.sized(200, least=3))
        self._lists: dict[int, Edges] = {}

    def lists(self, assoc_type: int) -> Edges:
        if assoc_type not in self._lists:
            seeded = random.Random(assoc_type + 100)
            made = self._to_ids(assoc_type, seeded)
            times = iter(seeded.sample(range(NEWEST_MS - _YEAR_MS, NEWEST_MS), sum(map(len, made.values()))))
            self._lists[assoc_type] = {
                from_id: sorted(((next(times), to_id) for to_id in to_ids), reverse=True)
                for from_id, to_ids in made.items()
            }
        return self._lists[assoc_type]

    def edges(self, assoc_type: int) -> Iterator[tuple[int, int, int, int]]:
        """(type, from_id, to_id, time)"""
        for from_id, edges in self.lists(assoc_type).items():
            yield from ((assoc_type, from_id, to_id, time) for time, to_id in edges)

    def to_ids(self, assoc_type: int, from_id: int) -> list[int]:
        return [to_id for _, to_id in self.lists(assoc_type).get(from_id, ())]

    @cached_property
    def objects(self) -> dict[int, dict]:
        users = {id_: {"name": "a name of usual length", "visits": 12345} for id_ in self.users}
        return users | {
            id_: {"text": f"some text of usual length, {id_}"} for id_ in self.pages + self._comments()
        }

    def timeline(
        self, reader: int, friends: int = FRIENDS, posted: int = POSTED
    ) -> list[tuple[int, int, int]]:
        """(time, post, author)"""
        posts = self.lists(posted)
        return nlargest(
            TIMELINE_ROWS,
            (
                (*edge, friend)
                for friend in self.to_ids(friends, reader)
                for edge in posts[friend][:TIMELINE_ROWS]
            ),
        )

    def mutual_friends(self, reader: int) -> Counter[int]:
        """Of each person who is not the reader's friend yet."""
        friends = self.to_ids(FRIENDS, reader)
        counts = Counter(each for friend in friends for _, each in self.lists(FRIENDS)[friend])
        for known in (reader, *friends):
            del counts[known]
        return counts

    def suggestions(self, reader: int) -> list[tuple[int, int]]:
        return sorted(self.mutual_friends(reader).items(), key=lambda pair: (-pair[1], pair[0]))[:SUGGESTIONS]

    def page(self, post: int) -> tuple:
        """The post's fields, likes and number of comments, and each comment's fields, likes and author."""
        comments = self.to_ids(COMMENTS, post)
        shown = [
            (
                self.objects[id_],
                len(self.to_ids(LIKED_BY, id_)),
                self.objects[self.to_ids(WRITTEN_BY, id_)[0]],
            )
            for id_ in comments[:PAGE_COMMENTS]
        ]
        return self.objects[post], len(self.to_ids(LIKED_BY, post)), len(comments), shown

    def _comments(self) -> list[int]:
        return [each for post in self.pages for each in self.to_ids(COMMENTS, post)]

    def _to_ids(self, assoc_type: int, seeded: random.Random) -> dict[int, list[int]]:
        first_community = self.users[: self._community]
        if assoc_type == FRIENDS:
            return self._friendships(seeded)
        if assoc_type == POSTED:
            return {user: _ids(seeded, self._posts) for user in self.users}
        if assoc_type == POSTED_MORE:
            return {user: _ids(seeded, 10 * self._posts) for user in first_community}
        if assoc_type == NEIGHBOURS:
            return {
                reader: seeded.sample(first_community, self._community * 5 // 6) for reader in self.readers
            }
        if assoc_type == COMMENTS:
            return {
                post: [id_in_slot(slot_of(post), seeded.getrandbits(50)) for _ in range(30)]
                for post in self.pages
            }
        if assoc_type == WRITTEN_BY:
            return {comment: [seeded.choice(self.users)] for comment in self._comments()}
        return {id_: seeded.sample(self.users, seeded.randint(1, 3)) for id_ in self.pages + self._comments()}

    def _friendships(self, seeded: random.Random) -> dict[int, list[int]]:
        friends: dict[int, list[int]] = {user: [] for user in self.users}
        for (place, one), (other_place, other) in combinations(enumerate(self.users), 2):
            if seeded.random() < (
                2 / 3 if place // self._community == other_place // self._community else 1 / 24
            ):
                friends[one].append(other)
                friends[other].append(one)
        return friends


def _ids(seeded: random.Random, count: int) -> list[int]:
    return seeded.sample(range(1, 2**62), count)
