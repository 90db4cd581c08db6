"""The rules of a market: where its blocks lie, when its gates shut, what a deviation costs."""
