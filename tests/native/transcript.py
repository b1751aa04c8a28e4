"""What a scenario sees over its first seeds, as lines that two processes can compare."""

from random import Random

from tests.native.scenarios import SCENARIOS


def transcript(name, seeds):
    return [
        f"{label}: seed {seed}, {details!a}"
        for seed in range(seeds)
        for label, *details in SCENARIOS[name](Random(seed))
    ]
