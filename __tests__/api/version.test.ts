import manifest from '../../package.json';
import { VERSION } from '../../src/scope/shared.js';

test('the state that copies share is named after the version of the package', () => {
  expect(VERSION).toBe(manifest.version);
});
