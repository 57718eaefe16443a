"""Sags and swells: detection, the voltage at every node, the fault behind them, and their statistics."""
