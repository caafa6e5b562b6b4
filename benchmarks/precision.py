"""Let a CPU that has bfloat16 stand in for one that lacks it."""

import argparse


def add_flag(parser: argparse.ArgumentParser) -> None:
    """Offer --no-bfloat16."""
    parser.add_argument("--no-bfloat16", action="store_true", help="as on most laptops")


def hide_bfloat16() -> None:
    """Make the networks run in float32."""
    import torch

    torch.cpu._is_avx512_bf16_supported = lambda: False
