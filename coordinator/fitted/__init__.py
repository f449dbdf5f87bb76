"""Models from sums without noise: asking for one, the public class, and which one adjusts a query."""
