import { onLaunchDay } from '../../examples/recipes/test-setup.js';
import { flush } from '../support/gate.js';

const { now } = Date;
afterEach(() => expect([process.env.NEW_CHECKOUT, Date.now]).toEqual([undefined, now]));

test(
  'one test sees the variable and the clock, across an await',
  onLaunchDay(async () => {
    await flush();
    expect([process.env.NEW_CHECKOUT, new Date(Date.now()).toISOString()]).toEqual([
      'on',
      '2030-01-01T00:00:00.000Z',
    ]);
  }),
);
