"""Where events go. Each sink has a thread and a bounded queue, so none can stall detection."""
