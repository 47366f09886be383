"""Event models: clocks, their race, and importance sampling."""
