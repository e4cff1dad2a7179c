export { kyselyDriver } from './kysely-driver.js';
