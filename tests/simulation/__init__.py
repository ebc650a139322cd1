"""The real engine on simulated disks, with seeded scheduling and a mock clock. A seed replays a run exactly."""
