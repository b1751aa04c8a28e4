"""The tables that frameworks make for a relation, as names and kinds."""

import pytest

from tao.bulk.edgelist.names import roles_of_names

# A mark before a name gives its role: > from, < to, @ time. After it, $ is text and ~ is a date.
TABLES = {
    "Rails": "id >follower_id <followed_id @created_at~ updated_at~",
    "Rails, uuid": "id$ <followee_id >follower_id updated_at~ @created_at~",
    "Rails, friendships": "id <friend_id >user_id @created_at~ accepted_at~",
    "acts_as_follower": "id followable_type$ <followable_id follower_type$ >follower_id blocked @created_at~",
    "Django": "id >from_user_id <to_user_id",
    "Django, any model": "id <to_author_id >from_author_id",
    "Django, through": "id @created~ <user_to_id >user_from_id",
    "Laravel": "id <user_id >follower_id @created_at~ updated_at~ deleted_at~",
    "Laravel, following": "id <following_id >user_id source$ @created_at~",
    "Prisma, implicit": ">A <B",
    "Prisma, with a key": "id >A <B",
    "Prisma": ">followerId <followingId @createdAt~",
    "Prisma, followedBy": "<followingId >followedById",
    "Sequelize": "@createdAt~ updatedAt~ <UserId >FollowerId",
    "TypeORM": ">usersId_1 <usersId_2",
    "Ecto": "id >follower_id <followed_id @inserted_at~ updated_at~",
    "Mastodon": "id @created_at~ updated_at~ >account_id <target_account_id show_reblogs uri$ notify",
    "folded to lower case": "id <userid >followerid @createdat~ updatedat~",
    "a named key": "follow_id <user_id >follower_id",
    "a tenant": "tenant_id >user_id <friend_id",
    "blocks": "id <blocked_id >blocker_id removed_at~",
    "followed by": "<user_id >followed_by",
    "subscriptions": "id <user_id >subscriber_id @created_on~",
    "no counterpart": ">blocked_id <reason_id",
    "a campaign": ">user_id <source_campaign_id",
    "a key beside source": "id >source <to_user_id",
    "likes": "id >user_id <post_id",
    "replies": ">from_id <to_id reply_to_id",
}
MARKS = {">": "from", "<": "to", "@": "time"}


def columns_of(table):
    """(name, role, kind) for each column."""
    return [(word.strip("><@$~"), MARKS.get(word[0]), word[-1]) for word in table.split()]


def roles(table):
    names, _, kinds = zip(*columns_of(table), strict=True)
    return roles_of_names(names, [kind not in "$~" for kind in kinds], [kind == "~" for kind in kinds])


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_relations_table_needs_no_help(table):
    assert roles(table) == {role: n for n, (_, role, _) in enumerate(columns_of(table)) if role}


@pytest.mark.parametrize(
    "table",
    [
        "a b c",
        "id user_id post_id group_id",
        "id user_id friend_id$",
        "id follower_id$ followed_id$",
        "id friend age",
        "user item tenant_id",
        "user_id source_id",
        "user_id following_id source",
        "followed_id following_id",
    ],
)
def test_unclear_ends_are_not_guessed(table):
    assert roles(table) is None


def test_the_other_roles():
    assert list(roles("atype rank hidden data$ id1 id2").items()) == [
        (role, n) for n, role in enumerate(["type", "rank", "hidden", "data", "from", "to"])
    ]
    assert roles("src dst sent_at~ read_at~ rank$") == {"from": 0, "to": 1}
