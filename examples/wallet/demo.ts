/** A client of the wallet that prints what happens. */
import { randomUUID } from 'node:crypto';
import type { Histogram } from 'node:perf_hooks';
import { stopwatch, within } from 'context-decorators';
import type { AuditEntry } from './audit.js';
import type { Receipt } from './outcomes.js';
import type { Account, Transfer } from './requests.js';

const PEOPLE = ['ada', 'alan', 'edsger', 'grace'];
const CROWD = 200;

/** Returns true if the total is unchanged and no request met a server error. */
export async function demonstrate(url: string, durationsMs: Histogram): Promise<boolean> {
  let serverErrors = 0;
  const get = async <Body>(path: string) => (await (await fetch(`${url}/${path}`)).json()) as Body;
  const post = async (path: string, body: Account | Transfer, key: string = randomUUID()) => {
    const headers = { 'content-type': 'application/json', 'idempotency-key': key };
    const response = await fetch(`${url}/${path}`, { method: 'POST', headers, body: JSON.stringify(body) });
    if (response.status >= 500) serverErrors++;
    return { status: response.status, ...((await response.json()) as Partial<Receipt>) };
  };
  const total = async (when: string) => {
    const accounts = (await get<Account[]>('accounts')).filter(({ id }) => PEOPLE.includes(id));
    const sum = accounts.reduce((sum, { cents }) => sum + cents, 0);
    console.log(`\nTotal ${when}: ${sum} (${accounts.map(({ id, cents }) => `${id} ${cents}`).join(', ')})`);
    return sum;
  };

  const existing = (await get<Account[]>('accounts')).map(({ id }) => id);
  for (const id of PEOPLE) if (!existing.includes(id)) await post('accounts', { id, cents: 1000 });
  const before = await total('before');

  console.log('\nOne at a time');
  const receipts = new Set<string>();
  for (const [title, transfer, key] of examples()) {
    const { status, outcome, message, id = '' } = await post('transfers', transfer, key);
    console.log(
      `  ${title.padEnd(29)} ${status} ${message ?? outcome ?? ''}${receipts.has(id) ? ', with the same receipt' : ''}`,
    );
    if (id) receipts.add(id);
  }
  const trail = (await get<AuditEntry[]>('audit')).slice(0, durationsMs.count).reverse();
  console.log(`  Audit trail: ${trail.map(({ outcome }) => outcome).join(', ')}`);

  await total('with 25 paid once');

  console.log(`\n${CROWD} at once`);
  const answers = await within(stopwatch({ label: '  They' }), () =>
    Promise.all(crowd().map((transfer) => post('transfers', transfer))),
  );
  const [median, slowest] = [durationsMs.percentile(50), durationsMs.max];
  console.log(`  Transfers.send, with its wait for the locks: median ${median} ms, slowest ${slowest} ms`);
  const count = (outcome: string) => answers.filter((answer) => answer.outcome === outcome).length;
  console.log(`  ${count('applied')} applied, ${count('refused')} refused`);

  const after = await total('after');
  console.log(after === before ? 'The total held.' : `THE TOTAL IS OFF BY ${after - before}.`);
  if (serverErrors > 0) console.log(`${serverErrors} requests met a server error.`);
  return after === before && serverErrors === 0;
}

function examples(): [title: string, transfer: Transfer, key?: string][] {
  const [first, key] = [{ from: 'grace', to: 'ada', cents: 25 }, randomUUID()];
  return [
    ['grace pays ada 25', first, key],
    ['the same request again', first, key],
    ['its key, for another amount', { ...first, cents: 26 }, key],
    ['more than grace has', { ...first, cents: 5000 }],
    ['to a stranger', { ...first, to: 'zed' }],
    ['a negative amount', { ...first, cents: -1 }],
  ];
}

/** Transfers in every direction. Every tenth one is for more money than there is. */
function crowd(): Transfer[] {
  return Array.from({ length: CROWD }, (_, i) => ({
    from: PEOPLE[i % 4],
    to: PEOPLE[(i + 1 + (i % 3)) % 4],
    cents: i % 10 === 9 ? 5000 : 1 + (i % 17),
  }));
}
