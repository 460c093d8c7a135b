"""The paper's Offline-IP: a coupon for every known customer, decided before any arrives.

Customers are weighted by their chance of showing up and clustered by their curves. An integer
program then gives each group one coupon.
"""
