"""What is handed out: tables of patients, the audit log, balance and lists."""
