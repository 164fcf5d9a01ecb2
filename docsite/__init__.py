"""What builds the manual's site, fills in its figures, and runs its code. See docs/development.md."""

from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]
