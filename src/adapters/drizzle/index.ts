export { drizzleDriver } from './drizzle-driver.js';
