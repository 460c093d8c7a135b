"""The two demos: a synthetic shop over some weeks, and the paper's ladder over two short days."""
