// Preloaded into a replica: its clock runs an hour ahead.
const { now } = Date;
Date.now = () => now() + 3_600_000;
