"""Recording a model, translating its tape into a graph, and replay. Only this room knows pyadjoint."""
