"""A longer run of the decoders' fuzz test."""

from benchmarks.rig import arguments
from tests.support.fuzzing import fuzz, targets

MESSAGES_FOR_A_SEED = 1000


def main() -> None:
    seeds = range(arguments(__doc__, 50, "seeds").parse_args().size)
    for target in targets():
        counts = [fuzz(target, seed, MESSAGES_FOR_A_SEED) for seed in seeds]
        taken, refused = map(sum, zip(*counts, strict=True))
        print(f"{target:10} {taken:7} taken {refused:7} refused", flush=True)


if __name__ == "__main__":
    main()
