"""gRPC, always over mutual TLS. Messages cross as bytes, so that each side decodes and counts them itself."""

SITE_SERVICE = "fedknn.v1.SiteService"
HUB_SERVICE = "fedknn.v1.HubService"

FAULT_KEY = "fedknn-fault"
"""The trailing metadata in which a failed call gives its code and facts, as JSON."""
