"""When to stop, and why: `progress` notices that a run has ended, `verdict` judges the point, `messages` words it."""
