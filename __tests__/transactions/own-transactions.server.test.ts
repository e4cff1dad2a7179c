import { failureOf, ignore } from './support/fixture.js';
import { drizzle, kysely, usePostgres } from './support/libraries.server.js';

const { scenariosOn } = usePostgres();

scenariosOn(kysely)("Kysely's own transaction and stream are refused inside ours", async ({ db, tx }) => {
  const ownTransaction = () =>
    db
      .current()
      .transaction()
      .execute(async () => ignore);
  await expect(tx(ownTransaction)).rejects.toThrow("BEGIN can't be sent");
  await expect(tx(() => db.current().selectFrom('notes').selectAll().stream().next())).rejects.toThrow(
    'cursor',
  );
  await ownTransaction();
});

scenariosOn(drizzle)("Drizzle's own transaction is refused inside ours", async ({ db, tx }) => {
  const ownTransaction = () => db.current().transaction(async () => ignore);
  expect(String((await failureOf(tx(ownTransaction))).cause)).toContain("BEGIN can't be sent");
  await ownTransaction();
});
