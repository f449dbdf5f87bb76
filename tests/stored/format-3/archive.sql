BEGIN TRANSACTION;
CREATE TABLE audit (number INTEGER PRIMARY KEY, entry TEXT NOT NULL, hash TEXT NOT NULL);
INSERT INTO "audit" VALUES(1,'{"time":"2026-12-24T21:46:11.423+00:00","query":"19a88008e4668917","client":"coordinator","event":"asked","points":["6db65e3035aff5951e4042fc"],"k":2,"queries":1}','dfc6ee74225b854be8d7c9cb7ed2e84ac5997f29eac289f34ed672fa9827789d');
INSERT INTO "audit" VALUES(2,'{"time":"2026-12-24T21:46:11.428+00:00","query":"19a88008e4668917","client":"coordinator","event":"open","distances":1,"others":{"points":[0],"rows":[3],"patients":["P3"]}}','9ee399f3d2c092f88a4321791c60f69e1c655cb67f070d43523c1310444bb5e1');
INSERT INTO "audit" VALUES(3,'{"time":"2026-12-24T21:46:11.432+00:00","query":"19a88008e4668917","client":"coordinator","event":"labels","distances":1,"labels":2,"winners":{"points":[0,0],"rows":[1,3],"patients":["P1","P3"],"ids":"7cefc31dba82dd14dec2180dc8c17f185e63bcef4bdf94df423f6f104d659ff8"}}','d313f618661a8d5033c1bbb657c1a74e6c75dc5e1061cc9e51681df6c47533b7');
COMMIT;
