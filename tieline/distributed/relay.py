"""A round in which areas hand things to their neighbours, by way of the tree."""

from collections.abc import Sequence
from typing import Generic, TypeVar

from tieline.distributed.tree import Message, Tree

Content = TypeVar("Content")


class Parcel(Message, Generic[Content], frozen=True):
    sender: str
    receiver: str
    content: Content


class Parcels(Message, Generic[Content], frozen=True):
    """Going up, `nodes` are those of the subtree."""

    parcels: list[Parcel[Content]]
    nodes: list[str]


async def pass_across(
    tree: Tree, stage: str, kind: type[Content], contents: Sequence[tuple[str, Content]]
) -> dict[str, Content]:
    """Give each content to the area that it names. Returns those that came for this one, by sender."""
    message = Parcels[kind]  # type: ignore[valid-type]
    below = await tree.from_children(stage, message, lambda *_: True)
    parcels = [Parcel(tree.name, receiver, content) for receiver, content in contents if receiver in tree.members]
    parcels += [parcel for part in below for parcel in part.parcels]
    nodes = [tree.name, *(name for part in below for name in part.nodes)]
    leaving = Parcels([parcel for parcel in parcels if parcel.receiver not in nodes], nodes)
    parcels += (await tree.ask_parent(leaving, message, lambda _: True, lambda: Parcels([], []))).parcels
    await tree.to_children([Parcels([one for one in parcels if one.receiver in part.nodes], []) for part in below])
    return {parcel.sender: parcel.content for parcel in parcels if parcel.receiver == tree.name}
