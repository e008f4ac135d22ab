"""From Kafka messages to columns. A message's meaning never depends on its neighbours."""
