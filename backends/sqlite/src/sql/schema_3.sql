-- Neither pending (0), running (1) nor completed (4): what an operator looks for among millions that are.
CREATE INDEX outlast_instances_unusual ON outlast_instances (hub, created_at, id) WHERE status NOT IN (0, 1, 4);
