export { ContextModule, type ContextModuleOptions } from './context-module.js';
