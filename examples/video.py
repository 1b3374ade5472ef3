"""Compress a video at several ranks, as in the paper's section 5.2."""

import argparse
from pathlib import Path

import einop

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("video", type=Path)
parser.add_argument("--size", type=int, nargs=2, default=(72, 96), metavar=("HEIGHT", "WIDTH"))
parser.add_argument("--ranks", type=int, nargs="+", default=(10, 20, 30))
parser.add_argument("--pictures", type=Path, default=Path(), help="the folder to draw in")
args = parser.parse_args()

video = einop.read_video(args.video, args.size)
print(dict(video.sizes), f"\n{'columns':16}{'k':>4}{'error':>9}{'bytes kept':>12}")
for cols in ("time",), ("channel", "time"):
    for k in args.ranks:
        small = einop.compress(video, k, cols=cols)
        print(f"{', '.join(cols):16}{k:4}{small.relative_error:9.4f}{small.ratio:12.1%}")

small.plot("frame", video, video.sizes["time"] // 2).savefig(args.pictures / "video-frames.png")
small.plot("error").savefig(args.pictures / "video-error.png")
print(f"saved video-frames.png and video-error.png in {args.pictures}")
