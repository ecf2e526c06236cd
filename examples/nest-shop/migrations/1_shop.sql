CREATE TABLE show (name TEXT PRIMARY KEY, price_cents INTEGER NOT NULL, seats INTEGER NOT NULL);

CREATE TABLE ticket (
  code TEXT PRIMARY KEY,
  buyer TEXT NOT NULL,
  show TEXT NOT NULL REFERENCES show,
  seats INTEGER NOT NULL,
  total_cents INTEGER NOT NULL
);

CREATE TABLE manager (client_id TEXT PRIMARY KEY);
INSERT INTO manager VALUES ('manager');
