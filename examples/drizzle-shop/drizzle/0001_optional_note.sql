PRAGMA foreign_keys=OFF;--> statement-breakpoint
CREATE TABLE `__new_orders` (
	`id` integer PRIMARY KEY NOT NULL,
	`total_cents` integer NOT NULL,
	`note` text,
	`placed_at` integer NOT NULL
);
--> statement-breakpoint
INSERT INTO `__new_orders`("id", "total_cents", "note", "placed_at") SELECT "id", "total_cents", "note", "placed_at" FROM `orders`;--> statement-breakpoint
DROP TABLE `orders`;--> statement-breakpoint
ALTER TABLE `__new_orders` RENAME TO `orders`;--> statement-breakpoint
PRAGMA foreign_keys=ON;