"""Campaigns, batch runs, reports and the command line."""
