import fc from 'fast-check';
import { flush } from '../../support/gate.js';
import { sized } from '../../support/size.js';
import { fail, ignore } from '../support/fixture.js';
import type { Contract, Fixture } from './harness.js';

type Propagation = 'join' | 'savepoint' | 'new';
type Tree =
  | { kind: 'write' | 'throw' | 'bad statement' }
  | { kind: 'in parallel' | 'caught' | Propagation; children: Tree[] };

function trees(propagations: Propagation[], depth: number): fc.Arbitrary<Tree> {
  const leaf = fc.record({
    kind: fc.constantFrom(...Array<'write'>(8).fill('write'), 'throw', 'bad statement'),
  });
  if (depth === 0) return leaf;
  const branch = fc.record({
    kind: fc.constantFrom('in parallel', 'caught', 'caught', ...propagations),
    children: fc.array(trees(propagations, depth - 1), { minLength: 1, maxLength: 3 }),
  });
  return fc.oneof({ arbitrary: leaf, weight: 1 }, { arbitrary: branch, weight: 3 });
}

/**
 * Which of its parallel siblings a failed statement takes with it is a race, so there it becomes a throw.
 * So it does where a failed statement doesn't abort its savepoint.
 */
function withoutRaces(tree: Tree, failureAborts: boolean, isRacing = false): Tree {
  if (!('children' in tree))
    return (isRacing || !failureAborts) && tree.kind === 'bad statement' ? { kind: 'throw' } : tree;
  const races = tree.kind === 'in parallel' || (isRacing && tree.kind !== 'savepoint' && tree.kind !== 'new');
  return { ...tree, children: tree.children.map((child) => withoutRaces(child, failureAborts, races)) };
}

/** The model: gives whether `tree` succeeds, and adds to `committed` the rows that must remain. */
function predict(
  tree: Tree,
  path: string,
  level: { rows: string[]; isDoomed?: boolean; isAborted?: boolean },
  committed: string[],
): boolean {
  if (!('children' in tree)) {
    if (tree.kind === 'bad statement') level.isAborted = true;
    if (tree.kind === 'throw' || level.isAborted) return false;
    level.rows.push(path);
    return true;
  }
  const { kind, children } = tree;
  if (kind === 'savepoint' && level.isAborted) return false;
  const own: typeof level = kind === 'savepoint' || kind === 'new' ? { rows: [] } : level;
  const step = (child: Tree, index: number) => predict(child, `${path}.${index}`, own, committed);
  const returns = kind === 'in parallel' ? children.map(step).every(Boolean) : children.every(step);
  if (kind === 'join' && !returns) level.isDoomed = true;
  if (own === level) return returns || kind === 'caught';
  if (!returns || own.isDoomed || own.isAborted) return false;
  (kind === 'new' ? committed : level.rows).push(...own.rows);
  return true;
}

async function perform(tree: Tree, path: string, fixture: Fixture, hooks: string[]): Promise<unknown> {
  if (!('children' in tree)) {
    if (tree.kind === 'throw') fail();
    if (tree.kind === 'bad statement') return fixture.query('SELECT 1 / 0');
    await fixture.write(path);
    return fixture.db.afterCommit(() => hooks.push(path));
  }
  const { kind, children } = tree;
  const steps = children.map((child, index) => () => perform(child, `${path}.${index}`, fixture, hooks));
  const inTurn = async () => {
    for (const step of steps) await step();
  };
  if (kind === 'caught') return inTurn().catch(ignore);
  if (kind !== 'in parallel') return fixture.tx(inTurn, { propagation: kind });
  const branches = steps.map((step) => step());
  await Promise.allSettled(branches);
  return Promise.all(branches);
}

/** A call that writes twice, with calls between that it awaits, catches or leaves running. */
interface Careless {
  propagation: Propagation;
  pauses: number;
  throws: boolean;
  writesThroughCalls: boolean;
  calls: [how: 'awaited' | 'caught' | 'left', Careless][];
}

function carelessCalls(propagations: Propagation[], depth: number): fc.Arbitrary<Careless> {
  const how = fc.constantFrom('awaited', 'caught', 'left', 'left');
  return fc.record({
    propagation: fc.constantFrom(...propagations),
    pauses: fc.nat(3),
    writesThroughCalls: fc.boolean(),
    throws: fc.nat(5).map((roll) => roll === 5),
    calls:
      depth === 0
        ? fc.constant([])
        : fc.array(fc.tuple(how, carelessCalls(propagations, depth - 1)), { maxLength: 3 }),
  });
}

export function randomTrees({ subject, scenario, is, hasSavepoints }: Contract, isServer: boolean) {
  const propagations: Propagation[] = ['join'];
  if (hasSavepoints) propagations.push('savepoint');
  if (isServer) propagations.push('new');
  const numRuns = sized(subject.isThorough ? 40 : 12, 150);
  const settings = isServer ? { poolSize: 50 } : {};
  // At MySQL's default level an undone insert leaves a gap lock, for which a nested 'new' call would wait.
  const isolation = is('mysql') ? 'read committed' : undefined;

  scenario(
    'a random tree of calls leaves the rows, and runs the hooks, that the model predicts',
    async (fixture) => {
      const outcomes = new Set<boolean>();
      const roots = fc.array(trees(propagations, 3), { minLength: 1, maxLength: 3 });
      const property = fc.asyncProperty(roots, async (children) => {
        await fixture.library.observe('DELETE FROM notes');
        const tree = withoutRaces({ kind: 'new', children }, is('postgresql'));
        const [expected, hooks]: string[][] = [[], []];
        const succeeds = predict(tree, 'root', { rows: [] }, expected);
        const [{ status }] = await Promise.allSettled([perform(tree, 'root', fixture, hooks)]);
        expect(status).toBe(succeeds ? 'fulfilled' : 'rejected');
        expect(await fixture.rows()).toEqual(expected.sort());
        expect(hooks.sort()).toEqual(expected);
        outcomes.add(succeeds);
      });
      await fc.assert(property, { seed: 12, numRuns });
      expect(outcomes.size).toBe(2);
    },
    settings,
  );

  scenario(
    'no call is kept by half, even where nobody awaits it',
    async ({ library, tx, write, rows }) => {
      const property = fc.asyncProperty(carelessCalls(propagations, 3), async (root) => {
        await library.observe('DELETE FROM notes');
        const returned = new Map<string, Promise<boolean>>();
        const start = (
          { propagation, pauses, throws, writesThroughCalls, calls }: Careless,
          path: string,
        ): Promise<void> => {
          const save = (id: string) => (writesThroughCalls ? tx(() => write(id)) : write(id));
          const body = async () => {
            for (let count = 0; count < pauses; count++) await flush();
            await save(`${path} first`);
            for (const [index, [how, call]] of calls.entries()) {
              const inner = start(call, path + String(index));
              if (how !== 'left') await (how === 'caught' ? inner.catch(ignore) : inner);
              if (index === 0) await save(`${path} second`);
            }
            if (calls.length === 0) await save(`${path} second`);
            if (throws) fail();
          };
          const call = tx(body, { propagation, isolation });
          returned.set(
            path,
            call.then(
              () => true,
              () => false,
            ),
          );
          return call;
        };
        await start(root, 'r').catch(ignore);
        // A map's iterator also visits the calls that start meanwhile.
        const hasReturned = new Map<string, boolean>();
        for (const [path, outcome] of returned) hasReturned.set(path, await outcome);

        const kept = await rows();
        for (const [path, isReturned] of hasReturned) {
          const allReturned = [...hasReturned].every(([other, isOk]) => isOk || !path.startsWith(other));
          const allowed = allReturned ? [2] : isReturned ? [0, 2] : [0];
          expect(allowed).toContain(kept.filter((row) => row.startsWith(`${path} `)).length);
        }
      });
      await fc.assert(property, { seed: 12, numRuns });
    },
    settings,
  );
}
